"""redis-cli, as it comes."""

import os
import re
import shutil
import subprocess

import pytest

from tests.daemons.security.secured import TOKEN
from tests.redis_protocol.wire import as_array
from tests.support import wait_until

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(not shutil.which("redis-cli"), reason="needs redis-cli"),
]


def cli(url, *arguments, typed=b""):
    command = ["redis-cli", "-u", url, *arguments]
    done = subprocess.run(command, input=typed, capture_output=True, timeout=60)
    assert done.returncode == 0, done.stderr
    # It only warns when a server refuses to size a key.
    assert b"failed" not in done.stderr
    return done.stdout.decode().splitlines()


def first_rows_of_stat(url):
    """It never ends, and holds its lines back unless it writes to a terminal."""
    screen, terminal = os.openpty()
    command = ["redis-cli", "-u", url, "--stat", "-i", "0.01"]
    with open(screen) as lines, subprocess.Popen(command, stdout=terminal, stderr=terminal) as stat:
        os.close(terminal)
        try:
            _, _, *rows = (lines.readline() for _ in range(4))
        finally:
            stat.kill()
    # A figure that INFO lacks is shown as a negative number.
    figures = (
        r"(?P<keys>\d+) +[\d.]+[BKMG] +(?P<clients>\d+) +(?P<blocked>\d+) +"
        r"(?P<requests>\d+) \(\+\d+\) +(?P<connections>\d+)\s*"
    )
    matches = [re.fullmatch(figures, row) for row in rows]
    assert all(matches), rows
    return [{name: int(text) for name, text in each.groupdict().items()} for each in matches]


@pytest.mark.parametrize("flags", [[], ["-3"]], ids=["resp2", "resp3"])
def test_a_session(url, flags):
    session = {
        'set greeting "hi\\xff there"': ["OK"],
        "mget greeting absent": ['1) "hi\\xff there"', "2) (nil)"],
        "multi": ["OK"],
        "incrby n 5": ["QUEUED"],
        "ttl n": ["QUEUED"],
        "exec": ["1) (integer) 5", "2) (integer) -1"],
        "rpush list a b": ["(integer) 2"],
        "lrange list 0 -1": ['1) "a"', '2) "b"'],
        "xlen stream": ["(error) ERR unknown command 'xlen': rjcache has no streams"],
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


def test_stat_shows_each_node_s_figures(urls, callers, keys):
    def the_keys_to_add_up():
        return sum(first_rows_of_stat(url)[0]["keys"] for url in urls) == len(keys)

    callers[0].ask_all([("SET", key, "value") for key in keys])
    first, second = first_rows_of_stat(urls[0])
    assert 2 <= first["clients"] <= first["connections"]
    assert first["blocked"] == 0
    assert 0 < first["requests"] < second["requests"]
    # A node may still be freeing what was flushed.
    wait_until(the_keys_to_add_up)


def test_memkeys_finds_the_largest_key_at_any_home(url, callers, keys):
    for largest in keys:
        callers[0].ask_all([("SET", key, "x" * (50_000 if key == largest else 10)) for key in keys])
        shown = "\n".join(cli(url, "--memkeys"))
        size = re.search(rf"Biggest string found \W+{largest}\W+ has (\d+) bytes", shown)
        total = re.search(r"^3 strings with (\d+) bytes", shown, re.MULTILINE)
        assert size and total, shown
        assert 50_000 <= int(size[1]) < int(total[1]) < 100_000


@pytest.mark.parametrize("home", range(3))
def test_hotkeys_finds_the_key_that_is_read_most(url, callers, keys, home):
    callers[0].ask_all([("SET", key, "value") for key in keys])
    for caller in callers * 20:
        caller.ask("GET", keys[home])
    shown = "\n".join(cli(url, "--hotkeys"))
    assert "Sampled 3 keys" in shown
    counters = re.findall(r'hot key found with counter: (\d+)\tkeyname: "(.+)"', shown)
    (most, hottest), *others = [(int(counter), key) for counter, key in counters]
    assert hottest == keys[home]
    assert all(counter < most for counter, _ in others)


def test_the_token_is_the_password(guarded_address):
    assert cli(f"redis://{guarded_address}", "ping")[0] == "NOAUTH Authentication required."
    assert cli(f"redis://default:{TOKEN}@{guarded_address}", "ping") == ["PONG"]
