"""node-redis and ioredis, as they come."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
import redis

from tests.daemons.security.secured import TOKEN
from tests.support import long

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(
        not (shutil.which("node") and shutil.which("npm")),
        reason="needs node and npm, which are not both on the PATH",
    ),
]


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    copy = tmp_path_factory.mktemp("node") / "clients"
    source = Path(__file__).with_name("node_clients")
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("node_modules"))
    run(copy, "npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund")
    return copy


@pytest.fixture(params=[long("open"), "token-and-database"])
def any_url(request):
    if request.param == "open":
        return request.getfixturevalue("url")
    return f"redis://:{TOKEN}@{request.getfixturevalue('guarded_address')}/2"


@pytest.mark.parametrize(("program", "xlen"), [("node-redis.js", "XLEN"), ("ioredis.js", "xlen")])
def test_a_node_client_works_and_shares_values_with_python(folder, any_url, program, xlen):
    with redis.from_url(any_url) as python:
        python.flushdb()
        python.set("python", "naïve")
        done = run(folder, "node", program, any_url)
        assert done.stderr == ""
        assert json.loads(done.stdout) == {
            "fromPython": "naïve",
            "set": "OK",
            "setIfAbsent": None,
            "some": ["node:7", None],
            "scanned": [f"node:{number}" for number in range(10, 20)],
            "counts": list(range(1, 101)),
            "transaction": ["OK", 2, "2"],
            "pipeline": [3, 1, None],
            "hash": [2, {"name": "Ada", "age": "36"}],
            "refusal": f"ERR unknown command '{xlen}': rjcache has no streams",
            "deleted": 100,
        }
        assert python.get("greeting") == "héllo".encode()
        assert 800 < python.ttl("greeting") <= 1000


def test_rate_limiter_flexible_passes_exactly_its_limit(folder, urls, names_at_every_home):
    names = names_at_every_home("limit:{}".format)
    done = run(folder, "node", "rate-limiter-flexible.js", json.dumps([urls, names]))
    assert done.stderr == ""
    expected = {
        "pointsLeftAfterEachPass": list(range(50)),
        "consumed": 120,
        "expires": True,
        "passesWhenBlocked": False,
        "passesWhenDeleted": True,
    }
    assert json.loads(done.stdout) == dict.fromkeys(names, expected)
