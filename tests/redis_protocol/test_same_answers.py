"""Three nodes answer as redis-server does, byte for byte."""

import platform
import random
import shutil

import pytest

from benchmarks.servers import redis_servers
from rjcache._net.addresses import split_address
from rjcache_node.core.commands.table import COMMANDS
from tests.redis_protocol.comparison import Difference, Pair, compare_seed
from tests.redis_protocol.random_commands import RandomCommands
from tests.redis_protocol.wire import Connection

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def theirs():
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    if platform.machine() != "x86_64":
        pytest.skip("needs x86-64, since Redis adds floats differently elsewhere")
    with redis_servers(1) as servers, Connection(servers.addresses[0]) as connection:
        if b"redis_version:7.0." not in connection.ask(b"INFO", b"server").body:
            pytest.skip("needs redis-server 7.0, since other releases word their errors otherwise")
        yield servers.addresses[0]


@pytest.fixture
def ours(url):
    return split_address(url.removeprefix("redis://"))


@pytest.mark.parametrize("seed", range(10))
def test_random_commands(theirs, ours, seed):
    compare_seed(seed, ours, theirs)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10, 150))
def test_more_random_commands(theirs, ours, seed):
    compare_seed(seed, ours, theirs)


def test_no_command_is_left_out():
    drawn = {name.replace(" ", "|").encode() for name in RandomCommands(random.Random()).arguments}
    # QUIT ends each sequence, and Redis 7.0 has no CLIENT SETINFO.
    assert COMMANDS.keys() - drawn == {b"QUIT", b"CLIENT|SETINFO"}


@pytest.mark.parametrize(
    ("on_one_side", "on_both"),
    [
        ("SET key other KEEPTTL", "GET key"),
        ("SET key other KEEPTTL", "MULTI, PING, GET key, EXEC"),
        ("EXPIRE key 2000", "TTL key"),
        ("PERSIST key", "PTTL key"),
        ("SET other value", "KEYS *"),
        ("SET other value", "SCAN 0 COUNT 1000"),
        ("HELLO 3", "HELLO"),
        ("HELLO 3", "INFO"),
        ("HELLO 3", "GET absent"),
        ("CLIENT SETNAME name", "CLIENT GETNAME"),
    ],
)
def test_the_comparison_notices_a_difference(theirs, ours, on_one_side, on_both):
    def commands(text):
        return [command.encode().split() for command in text.split(",")]

    with Connection(ours) as one, Connection(theirs) as other:
        pair = Pair(one, other)
        pair.send(commands(f"FLUSHALL, SET key value EX 1000, {on_both}"))
        one.ask(*on_one_side.encode().split())
        with pytest.raises(Difference):
            pair.send(commands(on_both))
