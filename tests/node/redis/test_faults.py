"""What a caller is told when its node drains, or a key's home is lost."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.node.redis.nodes import FRONT, MIB, RedisCluster
from tests.support import wait_until
from tests.support.clusters import PATIENCE
from tests.support.resp import Error, encode

pytestmark = pytest.mark.cluster


def count_until_closed(caller, key, depth):
    """With `depth` commands always on their way."""
    counts, command = [], encode("INCR", key)
    caller.send(command * depth)
    try:
        while True:
            counts.append(caller.receive())
            caller.offer(command)
    except (EOFError, ConnectionError):
        caller.close()
        return counts


@pytest.mark.parametrize("has_tls", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_draining_node_acknowledges_every_command_that_it_runs(authority, keep, has_tls):
    settings = (authority.variables(), authority.tls()) if has_tls else ()
    with RedisCluster(2, *settings) as cluster, ThreadPoolExecutor(6) as pool:
        keys = [key for id in cluster.node_ids for key in cluster.keys_at(id, 3)]
        idle, witness = keep(cluster.caller()), keep(cluster.caller("node-1"))
        loads = [
            pool.submit(count_until_closed, keep(cluster.caller()), key, depth)
            for key, depth in zip(keys, itertools.cycle([1, 16, 300]))
        ]
        wait_until(lambda: all(witness.ask("MGET", *keys)), what="the load to start")
        cluster.drain(FRONT)
        for key, load in zip(keys, loads, strict=True):
            assert load.result() == list(range(1, int(witness.ask("GET", key)) + 1))
        assert idle.rest() == []
        cluster.assert_no_failure_was_logged()


@pytest.mark.long
def test_a_backlog_too_long_to_wait_for_is_cut_at_a_known_command(keep):
    with RedisCluster(2) as cluster, ThreadPoolExecutor(2) as pool:
        (key,), caller = cluster.keys_at("node-1", 1), keep(cluster.caller())
        witness = keep(cluster.caller("node-1"))
        # While its replies are not read, the node takes in all that a caller sends.
        witness.ask("SET", "large", bytes(2**24))
        # Each script runs until its time limit, so no machine is fast enough to finish them all.
        batch = f"INCR {key}\n".encode() * 1000 + encode("EVAL", "while true do end", 1, key)
        caller.send(encode("GET", "large") + batch * 2000)
        assert len(caller.receive()) == 2**24
        replies = pool.submit(caller.rest)
        cluster.drain(FRONT)
        *answered, last = replies.result()
        assert "the node is stopping" in str(last)
        counts = [reply for reply in answered if "CPU time" not in str(reply)]
        assert counts == list(range(1, int(witness.ask("GET", key)) + 1))


@pytest.mark.long
def test_values_do_not_pile_up_while_their_waves_wait_for_a_frozen_home(keep):
    with RedisCluster(3, {"RJCACHE_MAX_VALUE": "1MiB"}) as cluster:
        keys, (frozen,) = cluster.keys_at("node-1", 4), cluster.keys_at("node-2", 1)
        callers = [keep(cluster.caller()) for _ in range(60)]
        witness = keep(cluster.caller())
        assert witness.ask("MSET", *(w for key in keys for w in (key, bytes(MIB)))) == "OK"
        growth = cluster.watch_memory()
        cluster.freeze("node-2")
        for caller in callers:
            caller.send(b"".join(encode("GET", key) for key in keys) + encode("INCR", frozen))
            # By the same way, so that its values have come before the next caller asks.
            assert witness.ask("EXISTS", keys[0]) == 1
        for caller in callers:
            caller.stream.read(1)
        assert growth() < 100 * MIB


def test_with_a_home_lost_a_read_is_nil_and_a_write_says_what_is_known(keep):
    with RedisCluster(3) as cluster:
        (near,), frozen, dead = (
            cluster.keys_at(id, count)
            for id, count in zip(cluster.node_ids, (1, 5, 5), strict=True)
        )
        caller = keep(cluster.caller())
        assert caller.ask("MSET", *(w for key in (near, *frozen, *dead) for w in (key, 1))) == "OK"
        cluster.freeze("node-1")
        cluster.kill("node-2")
        many = [keep(cluster.caller()) for _ in range(2)]
        many[0].send(encode("MGET", near, frozen[0], dead[0]))
        many[1].send(encode("MSET", near, 1, frozen[4], 2, dead[4], 2))
        commands = [
            command
            for keys in (frozen, dead)
            for command in (["GET", keys[0]], ["EXISTS", keys[1]], ["INCR", keys[2]])
        ]
        *replies, put, value = caller.ask_all([*commands, ["SET", dead[3], 2], ["GET", near]])
        assert (replies[:2], replies[3:5], value) == ([None, 0], [None, 0], b"1")
        for reply in (replies[2], replies[5], put):
            assert isinstance(reply, Error) and reply.startswith("ERR ")
            assert reply.endswith(("may or may not have been applied", "was not applied"))
        assert many[0].receive() == [b"1", None, None]
        assert many[1].receive().startswith("ERR of 3 keys, 1 were applied")

        cluster.thaw("node-1")
        count = wait_until(lambda: caller.ask("GET", frozen[2]), PATIENCE, "the home to answer")
        assert count in ([b"1"] if replies[2].endswith("was not applied") else [b"1", b"2"])
        cluster.assert_no_failure_was_logged()


def test_with_failed_reads_as_errors_an_unreachable_key_is_never_absent(keep):
    with RedisCluster(2, {"RJCACHE_REDIS_FAILED_READS": "error"}) as cluster:
        (near, absent), (lost,) = cluster.keys_at(FRONT, 2), cluster.keys_at("node-1", 1)
        caller = keep(cluster.caller())
        assert caller.ask("MSET", near, 1, lost, 1) == "OK"
        cluster.kill("node-1")
        reads = [
            [name, lost]
            for name in ["GET", "GETEX", "EXISTS", "TOUCH", "TYPE", "TTL", "PTTL", "STRLEN"]
        ]
        reads += [["MGET", near, lost], ["EXISTS", near, lost]]
        *replies, (in_transaction,) = caller.ask_all([*reads, ["MULTI"], ["GET", lost], ["EXEC"]])
        for reply in [*replies[: len(reads)], in_transaction]:
            assert isinstance(reply, Error) and reply.startswith("ERR node node-1: ")
            assert reply.endswith("the key could not be read")
        assert caller.ask("MGET", near, absent) == [b"1", None]
        assert caller.ask("GET", absent) is None
