"""Runs that are out of the ordinary: large, on a full home, or with a home that is gone."""

import pytest

from rjcache import Client
from tests.node.redis.nodes import FRONT, MIB, RedisCluster
from tests.support import long, wait_until
from tests.support.clusters import PATIENCE
from tests.support.near import hold
from tests.support.resp import Error

pytestmark = pytest.mark.cluster

SWAP = "local old = redis.call('GET', KEYS[1]) redis.call('SET', KEYS[1], ARGV[1]) return old"


@pytest.fixture(scope="module", params=["auto", long("cachetools")])
def cluster(request):
    with RedisCluster(2, {"RJCACHE_MAX_VALUE": "2MiB"}, store=request.param) as cluster:
        yield cluster
        cluster.assert_no_failure_was_logged()


@pytest.fixture(params=[FRONT, "node-1"])
def key(cluster, request):
    return cluster.keys_at(request.param, 1, request.node.name)[0]


def transaction(caller, *commands):
    return caller.ask_all([["MULTI"], *commands, ["EXEC"]])[-1]


@pytest.mark.parametrize("size", [9_000, 20_000, 300_000])
def test_each_command_with_a_large_reply_is_carried_out_once(cluster, keep, key, size):
    caller, (a, b, c) = keep(cluster.caller()), (letter * size for letter in (b"a", b"b", b"c"))
    commands = [
        ["SET", key, a],
        ["APPEND", key, "!"],
        ["GETSET", key, b],
        ["EVAL", SWAP, 1, key, c],
    ]
    commands += [["GET", key], ["MGET", key, key], ["GETDEL", key], ["INCR", key]]
    expected = ["OK", size + 1, a + b"!", b, c, [c, c], c, 1]
    assert caller.ask_all(commands) == expected
    assert transaction(caller, *commands) == expected


def test_a_transaction_on_one_key_may_be_larger_than_a_frame(cluster, keep, key):
    caller, value = keep(cluster.caller()), bytes(MIB)
    assert transaction(caller, *[["SET", key, value]] * 10, ["STRLEN", key])[-2:] == ["OK", MIB]


def test_a_transaction_whose_replies_are_too_large_changes_nothing(cluster, keep, key):
    caller = keep(cluster.caller())
    caller.ask("SET", key, bytes(MIB))
    replies = transaction(caller, *[["GET", key]] * 20, ["DEL", key])
    assert {str(reply) for reply in replies} == {
        "ERR the reply is over the limit of 16 MiB: ask for less; nothing was changed"
    }
    assert caller.ask("STRLEN", key) == MIB


def test_a_transaction_that_takes_too_long_changes_nothing(cluster, keep, key):
    caller, loop = keep(cluster.caller()), ["EVAL", "while true do end", 1, key]
    replies = transaction(caller, ["SET", key, 1], *[loop] * 100)
    assert all(reply.endswith("took too long; nothing was changed") for reply in replies)
    assert caller.ask("GET", key) is None


def test_a_transaction_with_too_many_scripts_for_one_key_changes_nothing(cluster, keep, key):
    caller, growth = keep(cluster.caller()), cluster.watch_memory()
    digest = caller.ask("SCRIPT", "LOAD", f"return 1 -- {'x' * 120_000}")
    calls = [["EVALSHA", digest, 1, key]] * 1000
    replies = transaction(caller, ["INCR", key], *calls)
    assert all(reply.endswith("4 MiB of scripts; nothing was changed") for reply in replies)
    assert caller.ask_all([*calls, ["GET", key]]) == [1] * len(calls) + [None]
    assert growth() < 32 * MIB


@pytest.mark.long
def test_a_transaction_with_too_many_commands_for_one_key_changes_nothing(keep):
    # The shared cluster's small values would make the connection's own limit the tighter one.
    with RedisCluster(2) as cluster:
        caller, (key,) = keep(cluster.caller()), cluster.keys_at("node-1", 1, "many")
        many = [["EXISTS", *[key] * 2**17]] * 2
        replies = transaction(caller, ["DECR", key], *many, ["INCR", key])
        assert all(reply.endswith("nothing was changed") for reply in replies)
        assert caller.ask("GET", key) is None


@pytest.mark.long
def test_a_script_may_delete_a_value_that_it_may_not_read(keep):
    with RedisCluster(1) as cluster:
        caller = keep(cluster.caller())
        caller.ask("SET", "large", bytes(5 * MIB))
        for call in ("'BITCOUNT', KEYS[1]", "'SETBIT', KEYS[1], 0, 1", "'GET', KEYS[1]"):
            assert "4 MiB for a value" in caller.ask("EVAL", f"redis.pcall({call})", 1, "large")
        assert caller.ask("EVAL", "return redis.call('DEL', KEYS[1])", 1, "large") == 1


def test_a_value_cannot_grow_past_the_limit(cluster, keep, key):
    caller = keep(cluster.caller())
    caller.ask("SET", key, "kept")
    for command in (["SETRANGE", key, 2 * MIB, "x"], ["SETBIT", key, 16 * MIB, 1]):
        assert "--max-value" in caller.ask(*command)
    assert caller.ask("GET", key) == b"kept"


def test_a_script_and_a_transaction_recall_near_copies(cluster, keep, key):
    caller = keep(cluster.caller())
    with Client(cluster.url, timeout=10, near_cache="1MiB") as near:
        near.put(key, b"first")
        hold(near, key)
        assert caller.ask("EVAL", SWAP, 1, key, "second") == b"first"
        assert near.get(key) == b"second"
        hold(near, key)
        assert transaction(caller, ["GET", key], ["DEL", key]) == [b"second", 1]
        assert near.get(key) is None


@pytest.mark.long
def test_on_a_full_home_a_set_spills_and_a_transaction_stays(keep):
    with RedisCluster(3, max_items=20) as cluster, Client(cluster.url, timeout=10) as cache:
        caller, keys = keep(cluster.caller()), cluster.keys_at("node-1", 30)
        assert caller.ask_all([["SET", key, "old"] for key in keys]) == ["OK"] * len(keys)
        assert caller.ask("MGET", *keys) == [b"old"] * len(keys)
        first, second, third, *_ = (key for key in keys if cache.locate(key).holder != "node-1")
        assert caller.ask_all([["EXPIRE", first, 100], ["TTL", first]]) == [1, 100]
        assert cache.locate(first).holder != "node-1"
        assert transaction(caller, ["GET", second], ["SET", second, "new"]) == [b"old", "OK"]
        assert caller.ask("EVAL", SWAP, 1, third, "new") == b"old"
        assert [cache.locate(key).holder for key in (second, third)] == ["node-1"] * 2


@pytest.mark.long
def test_with_its_home_dead_a_read_in_a_transaction_or_script_is_an_error(keep):
    with RedisCluster(2) as cluster:
        caller, (here,), (lost,) = (
            keep(cluster.caller()),
            *map(cluster.keys_at, cluster.node_ids, [1, 1]),
        )
        cluster.kill("node-1")
        wait_until(lambda: caller.ask("INCR", lost).endswith("was not applied"), PATIENCE)
        assert caller.ask("GET", lost) is None
        *reads, count = transaction(caller, ["GET", lost], ["MGET", here, lost], ["INCR", here])
        reads += caller.ask_all([["EVAL_RO", "return 1", 1, lost], ["WATCH", lost]])
        assert all(isinstance(each, Error) and each.endswith("could not be read") for each in reads)
        assert count == 1
        assert transaction(caller, ["PING"]).startswith("EXECABORT")
