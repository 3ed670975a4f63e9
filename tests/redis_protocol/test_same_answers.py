"""Three nodes answer as redis-server does, byte for byte."""

import random

import pytest

from rjcache_node.core.commands.table import COMMANDS
from tests.redis_protocol.comparison import Difference, Pair, compare_every_command, compare_seed
from tests.redis_protocol.growth import compare_growth
from tests.redis_protocol.random_commands import RandomCommands
from tests.redis_protocol.random_key_commands import TYPES
from tests.redis_protocol.random_words import RandomWords
from tests.redis_protocol.wire import Connection
from tests.support import long

pytestmark = pytest.mark.cluster

COLLECTIONS = "HSET hash a 1 b 2, SADD set a b, ZADD zset 1 a 2 b"


def commands(text):
    return [command.encode().split() for command in text.split(",")]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("main_type", TYPES)
def test_random_commands(theirs, ours, main_type, seed):
    compare_seed(main_type, seed, ours, theirs)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4, 120))
@pytest.mark.parametrize("main_type", TYPES)
def test_more_random_commands(theirs, ours, main_type, seed):
    compare_seed(main_type, seed, ours, theirs)


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 8))])
@pytest.mark.parametrize("type_", TYPES)
def test_every_command_on_each_type(theirs, ours, type_, seed):
    compare_every_command(type_, seed, ours, theirs)


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 18))])
@pytest.mark.parametrize("growth", ["in members", "in bytes"])
@pytest.mark.parametrize("type_", TYPES[1:])
def test_a_collection_that_grows_and_shrinks(theirs, ours, type_, growth, seed):
    forms = compare_growth(type_, growth, seed, ours, theirs)
    assert "small large small large small" in " ".join(forms)


@pytest.mark.parametrize("seed", [2, *map(long, range(3, 9))])
@pytest.mark.parametrize("type_", TYPES[1:])
def test_a_collection_of_thousands(theirs, ours, type_, seed):
    forms = compare_growth(type_, "to thousands", seed, ours, theirs)
    assert "small large small" in " ".join(forms)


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
        ("SADD set other", "SMEMBERS set"),
        ("SADD set other", "SSCAN set 0"),
        ("HDEL hash a, HSET hash a 1", "HGETALL hash"),
        ("HSET hash a 2 b 1", "HGETALL hash"),
        ("ZADD zset 3 a", "ZRANGE zset 0 -1 WITHSCORES"),
    ],
)
def test_the_comparison_notices_a_difference(theirs, ours, on_one_side, on_both):
    before = f"FLUSHALL, SET key value EX 1000, {COLLECTIONS}, {on_both}"
    assert_noticed(theirs, ours, before, on_one_side, on_both)


@pytest.mark.parametrize(
    ("on_one_side", "read", "choose"),
    [
        ("SREM set a, SADD set other", "SMEMBERS set", "SRANDMEMBER set 2"),
        ("SREM set a, SADD set other", "SMEMBERS set", "SPOP set 2"),
        ("SREM set a", "SMEMBERS set", "SRANDMEMBER set 2"),
        ("HSET hash a 2 b 1", "HGETALL hash", "HRANDFIELD hash -3 WITHVALUES"),
        ("HELLO 3", "ZRANGE zset 0 -1 WITHSCORES", "ZRANDMEMBER zset 1 WITHSCORES"),
    ],
)
def test_the_comparison_notices_a_wrong_choice(theirs, ours, on_one_side, read, choose):
    before = f"FLUSHALL, {COLLECTIONS}, {read}, {choose}, {COLLECTIONS}, {read}"
    assert_noticed(theirs, ours, before, on_one_side, choose)


def assert_noticed(theirs, ours, before, on_one_side, after):
    with Connection(ours) as one, Connection(theirs) as other:
        pair = Pair(one, other)
        pair.send(commands(before))
        for command in commands(on_one_side):
            one.ask(*command)
        with pytest.raises(Difference):
            pair.send(commands(after))
