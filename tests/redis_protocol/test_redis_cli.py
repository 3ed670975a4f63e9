"""redis-cli, as it comes."""

import shutil
import subprocess

import pytest

from tests.daemons.security.secured import TOKEN
from tests.redis_protocol.wire import as_array

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(not shutil.which("redis-cli"), reason="needs redis-cli"),
]


def cli(url, *arguments, typed=b""):
    command = ["redis-cli", "-u", url, *arguments]
    done = subprocess.run(command, input=typed, capture_output=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().splitlines()


@pytest.mark.parametrize("flags", [[], ["-3"]], ids=["resp2", "resp3"])
def test_a_session(url, flags):
    session = {
        'set greeting "hi\\xff there"': ["OK"],
        "mget greeting absent": ['1) "hi\\xff there"', "2) (nil)"],
        "multi": ["OK"],
        "incrby n 5": ["QUEUED"],
        "ttl n": ["QUEUED"],
        "exec": ["1) (integer) 5", "2) (integer) -1"],
        "lpush list 1": ["(error) ERR unknown command 'lpush': rjcache has no lists"],
        "select 1": ["OK"],
        "dbsize": ["(integer) 0"],
    }
    shown = cli(url, "--no-raw", *flags, typed="\n".join([*session, ""]).encode())
    assert shown == [line for lines in session.values() for line in lines]


def test_loading_by_pipe_and_listing_by_scan(url):
    keys = [f"key:{number}" for number in range(2000)]
    commands = b"".join(as_array([b"SET", key.encode(), b"value"]) for key in keys)
    assert cli(url, "--pipe", typed=commands)[-1] == "errors: 0, replies: 2000"
    assert sorted(cli(url, "--scan")) == sorted(keys)
    assert sorted(cli(url, "--scan", "--pattern", "key:199?")) == keys[1990:]
    assert "2000 strings with 10000 bytes" in "".join(cli(url, "--bigkeys"))


def test_the_token_is_the_password(guarded_address):
    assert cli(f"redis://{guarded_address}", "ping")[0] == "NOAUTH Authentication required."
    assert cli(f"redis://default:{TOKEN}@{guarded_address}", "ping") == ["PONG"]
