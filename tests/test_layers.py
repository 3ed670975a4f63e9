"""Which part of the code may import which."""

import ast

import pytest

from tests.support import ROOT

# By folder, its parts from the top down. A part imports only from the rows beneath its own.
LAYERS = {
    "rjcache": [
        "__main__",
        "_tools _daemon",
        "testing django _command",
        "__init__",
        "_client",
        "_net _codec",
        "_core",
        "_errors _messages v1",
    ],
    "rjcache/_core": [
        "near",
        "routing",
        "cluster",
        "collections keys sizes",
        "lazy leases limits operations recalls runtime stores version __init__",
    ],
    "rjcache/_tools": ["cli", "chaos simulate traces __init__"],
    "node/rjcache_node": [
        "__main__",
        "daemon",
        "servers outgoing allocator garbage_collection",
        "metrics redis peer_connection",
        "sharing",
        "core __init__",
    ],
    "node/rjcache_node/redis": [
        "pipeline choice info",
        "express",
        "shortcut",
        "commands wave",
        "reply_queue",
        "mget keeping",
        "steps session cluster",
        "forwarding",
        "delivery",
        "run totals as_operations outlet __init__",
    ],
    "node/rjcache_node/core": [
        "node",
        "handler fast_path",
        "validation keys keyspace membership",
        "lending",
        "replication",
        "handoff scripts",
        "state commands",
        "store collections values resp lua __init__",
    ],
    "coordinator/rjcache_coordinator": ["__main__", "daemon", "outgoing", "core __init__"],
}
CORES = [
    "rjcache/_core",
    "node/rjcache_node/core",
    "node/rjcache_node/redis",
    "coordinator/rjcache_coordinator/core",
]
WORLD = {"asyncio", "datetime", "grpc", "os", "random", "secrets", "socket", "threading", "time"}


def imports_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            module = node.module.removeprefix("cython.cimports.")
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_under(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    return {name for path in files for name in imports_in(path)}


def upward_imports(folder, package, rows):
    """Each import of a part that is not beneath the importer, as a pair of parts."""
    depth = {part: row for row, parts in enumerate(rows) for part in parts.split()}
    found = set()
    for path in folder.rglob("*.py"):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        assert part in depth, f"give {part} its place in LAYERS"
        for name in imports_in(path):
            if name.startswith(f"{package}."):
                other = name.removeprefix(f"{package}.").partition(".")[0]
                # What is not a part is a name from the package itself.
                other = other if other in depth else "__init__"
                if other != part and depth[other] <= depth[part]:
                    found.add((part, other))
    return found


@pytest.mark.parametrize("folder", LAYERS)
def test_no_import_runs_upward(folder):
    package = folder.removeprefix("node/").removeprefix("coordinator/").replace("/", ".")
    assert upward_imports(ROOT / folder, package, LAYERS[folder]) == set()


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("from app.top import thing", "top"),
        ("from app import top", "top"),
        ("def later():\n    import app.top.inner", "top"),
        ("from cython.cimports.app.top import thing", "top"),
        ("from app.beside import thing", "beside"),
        ("from app.bottom import thing", None),
    ],
)
def test_an_import_that_runs_upward_or_sideways_is_found(tmp_path, line, found):
    (tmp_path / "middle.py").write_text(line)
    upward = upward_imports(tmp_path, "app", ["top", "middle beside", "bottom"])
    assert upward == ({("middle", found)} if found else set())


@pytest.mark.parametrize("core", CORES)
def test_decisions_have_no_clock_socket_or_thread(core):
    names = imports_under(core)
    assert {name.partition(".")[0] for name in names} & WORLD == set()
    assert [name for name in names if name.startswith("rjcache._net") or "_grpc" in name] == []


def test_the_sdk_imports_neither_daemon():
    assert [name for name in imports_under("rjcache") if name.startswith("rjcache_")] == []
