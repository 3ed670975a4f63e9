"""What a new user meets: the README, a light import and the pytest fixtures."""

import os
import re
import subprocess
import sys
import tomllib

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import ROOT

pytestmark = pytest.mark.cluster


FIRST_GET = """
import asyncio, sys
import rjcache

options = {"strict": True, "timeout": 20}
assert rjcache.Client(sys.argv[1], **options).get("absent") is None
assert asyncio.run(rjcache.AsyncClient(sys.argv[1], **options).get("absent")) is None
print(*sys.modules)
"""

USERS_TESTS = """
import os, sys
import pytest

def test_nothing_has_started():
    assert "grpc" not in sys.modules
    with pytest.raises(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)

@pytest.mark.parametrize("turn", [1, 2])
def test_the_client_is_clean(rjcache_client, rjcache_cluster, turn):
    assert rjcache_client.add("key", turn)
    assert rjcache_client.locate("key").home in rjcache_cluster.node_ids
"""


@pytest.fixture(scope="module")
def url():
    with LocalCluster(nodes=1) as cluster:
        yield cluster.url


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=120, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_first_get_loads_neither_grpc_nor_the_command_line(url):
    loaded = set(python("-c", FIRST_GET, url).split())
    assert "rjcache" in loaded
    assert not loaded & {"grpc", "pyetcd", "typer", "click", "rich"}


def test_the_readmes_code_runs(url):
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    code, replaced = re.subn(r"rjcache://[\w.:,]+", url, "\n".join(blocks))
    assert replaced
    python("-c", code)
    with Client(url, timeout=20) as cache:
        assert sum(node.items for node in cache.status().nodes) > 0


def test_the_plugin_gives_each_test_a_clean_client(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    plugin = project["entry-points"]["pytest11"]["rjcache"]
    (tmp_path / "test_user.py").write_text(USERS_TESTS)
    environment = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert "3 passed" in python("-m", "pytest", "-p", plugin, cwd=tmp_path, env=environment)
