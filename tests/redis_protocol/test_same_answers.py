"""Three nodes answer as redis-server does, byte for byte."""

import random

import pytest

from rjcache_node.core.commands.table import COMMANDS
from tests.redis_protocol.comparison import Difference, Pair, compare_seed
from tests.redis_protocol.random_commands import RandomCommands
from tests.redis_protocol.random_words import RandomWords
from tests.redis_protocol.wire import Connection

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("seed", range(10))
def test_random_commands(theirs, ours, seed):
    compare_seed(seed, ours, theirs)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10, 150))
def test_more_random_commands(theirs, ours, seed):
    compare_seed(seed, ours, theirs)


def test_no_command_is_left_out():
    names = RandomCommands(RandomWords(random.Random())).arguments
    drawn = {name.replace(" ", "|").encode() for name in names}
    assert COMMANDS.keys() - drawn == {
        # It ends each sequence.
        b"QUIT",
        # Redis 7.0 lacks it.
        b"CLIENT|SETINFO",
        # Each server has its own sizes, counters and settings,
        *[b"MEMORY|USAGE", b"OBJECT|FREQ", b"CONFIG|GET"],
        # and its own list of commands.
        *[b"COMMAND", b"COMMAND|COUNT", b"COMMAND|INFO", b"COMMAND|LIST", b"COMMAND|DOCS"],
    }


@pytest.mark.parametrize(
    ("on_one_side", "on_both"),
    [
        ("SET key other KEEPTTL", "GET key"),
        ("SET key other KEEPTTL", "MULTI, PING, GET key, EXEC"),
        ("EXPIRE key 2000", "TTL key"),
        ("PERSIST key", "PTTL key"),
        ("EXPIRE key 2000", "EXPIRETIME key"),
        ("EXPIRE key 2000", "PEXPIRETIME key"),
        ("WATCH key", "SET key other, MULTI, GET key, EXEC"),
        ("WATCH key", "SET key other, MULTI, EXEC"),
        ("HELLO 3", "EVAL return{set={member=true}} 0"),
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
