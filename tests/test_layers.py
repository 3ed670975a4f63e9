import ast

import pytest

from tests.support import ROOT

CORES = ["rjcache/_core", "node/rjcache_node/core", "coordinator/rjcache_coordinator/core"]
WORLD = {"asyncio", "datetime", "grpc", "os", "random", "secrets", "socket", "threading", "time"}


def imports_under(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("core", CORES)
def test_decisions_have_no_clock_socket_or_thread(core):
    names = set(imports_under(core))
    assert {name.partition(".")[0] for name in names} & WORLD == set()
    assert [name for name in names if name.startswith("rjcache._net") or "_grpc" in name] == []


def test_the_sdk_imports_neither_daemon():
    assert [name for name in imports_under("rjcache") if name.startswith("rjcache_")] == []
