"""Scripts in a running cluster: who knows them, who refuses them, and what a bad one costs."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache_node.core.scripts.library import MOST_BYTES
from tests.node.redis.nodes import FRONT, MIB, RedisCluster
from tests.support import run_rjcache, wait_until
from tests.support.clusters import PATIENCE
from tests.support.resp import Error

pytestmark = pytest.mark.cluster

COUNT = "return redis.call('INCR', KEYS[1])"
ENDLESS = {
    "CPU time": "while true do pcall(function() while true do end end) end",
    "memory": "local s = 'x' while true do pcall(function() s = s .. s end) end",
}


def digest(source):
    return hashlib.sha1(source.encode()).hexdigest()


@pytest.fixture(scope="module")
def cluster():
    with RedisCluster(2) as cluster:
        yield cluster
        cluster.assert_no_failure_was_logged()


@pytest.mark.parametrize("limit", ENDLESS)
def test_an_endless_script_is_stopped_and_changes_nothing(cluster, keep, limit):
    caller, source = keep(cluster.caller()), f"redis.call('SET', KEYS[1], 'new') {ENDLESS[limit]}"
    caller.ask("EVAL", "return 1", 0)
    growth = cluster.watch_memory()
    for home in cluster.node_ids:
        (key,) = cluster.keys_at(home, 1)
        commands = [
            ["MULTI"],
            ["SET", key, "old"],
            ["EVAL", source, 1, key],
            ["GET", key],
            ["EXEC"],
        ]
        _, stopped, value = caller.ask_all(commands)[-1]
        assert stopped.startswith("ERR Script went over") and stopped.endswith(
            "nothing was changed"
        )
        assert value == caller.ask("GET", key) == b"old"
    assert growth() < 32 * MIB


def test_a_script_sent_with_eval_is_found_through_any_node(cluster, keep):
    source = f"{COUNT} -- sent once"
    (key,) = cluster.keys_at(FRONT, 1, "found")
    assert keep(cluster.caller()).ask("EVAL", source, 1, key) == 1
    commands = [["MULTI"], ["EVALSHA", digest(source), 1, key], ["INCR", key], ["EXEC"]]
    assert keep(cluster.caller("node-1")).ask_all(commands)[-1] == [2, 3]


def test_a_flood_of_scripts_keeps_within_the_limit_and_spares_those_that_were_loaded(cluster, keep):
    caller, padding = keep(cluster.caller()), "x" * 100_000
    assert caller.ask("SCRIPT", "LOAD", COUNT) == digest(COUNT).encode()
    flood = [f"return {number} -- {padding}" for number in range(2 * MOST_BYTES // len(padding))]
    assert caller.ask_all([["EVAL", source, 0] for source in flood]) == list(range(len(flood)))
    used = caller.ask("INFO", "memory").partition(b"used_memory_scripts:")[2].split()[0]
    assert MOST_BYTES / 2 < int(used) <= MOST_BYTES
    assert caller.ask("SCRIPT", "EXISTS", *map(digest, [COUNT, flood[0], flood[-1]])) == [1, 0, 1]


def test_what_is_refused_is_logged_counted_and_shown(cluster, keep):
    caller, before = keep(cluster.caller()), cluster.figure("refused_total")
    refused = [["SMOVE", "a", "b", "c"]] * 3 + [["EVAL", "return 1", 2, "a", "b"], ["hunter2"]]
    assert all(isinstance(reply, Error) for reply in caller.ask_all(refused))
    assert cluster.figure("refused_total") == before + len(refused)
    assert cluster.log(FRONT).count("sent SMOVE, which is refused") == 1
    assert "hunter2" not in cluster.log(FRONT).lower()
    counts = json.loads(run_rjcache("status", "--json", "--url", cluster.url).stdout)["refused"]
    assert (counts["SMOVE"], counts["a script on several keys"], counts["others"]) == (3, 1, 1)
    assert "SMOVE (3)" in run_rjcache("status", "--url", cluster.url).stdout


@pytest.mark.long
def test_a_loaded_script_outlasts_every_node_that_was_there(keep):
    with RedisCluster(2) as cluster:
        assert keep(cluster.caller()).ask("SCRIPT", "LOAD", COUNT) == digest(COUNT).encode()
        for old in list(cluster.node_ids):
            new = cluster.add_node()
            cluster.wait_stable()
            (cluster.kill if old == FRONT else cluster.drain)(old)
        caller = keep(cluster.caller(new))
        assert caller.ask("SCRIPT", "EXISTS", digest(COUNT)) == [1]
        wait_until(lambda: caller.ask("EVALSHA", digest(COUNT), 1, "count") == 1, PATIENCE)


@pytest.mark.long
def test_a_node_that_missed_a_load_gets_the_script_from_one_that_drains(keep):
    with RedisCluster(2) as cluster:
        caller, (key,) = keep(cluster.caller()), cluster.keys_at("node-1", 1)
        cluster.freeze("node-1")
        # From then on it is known to be down, and is not told.
        wait_until(lambda: caller.ask("INCR", key).endswith("was not applied"), PATIENCE)
        caller.ask("SCRIPT", "LOAD", COUNT)
        cluster.thaw("node-1")
        wait_until(lambda: caller.ask("DEL", key) in (0, 1), PATIENCE)
        cluster.drain(FRONT)
        assert keep(cluster.caller("node-1")).ask("SCRIPT", "EXISTS", digest(COUNT)) == [1]


@pytest.mark.long
def test_a_node_with_no_scripts_refuses_them_from_callers_and_from_other_nodes(keep):
    with RedisCluster(1) as cluster:
        cluster.variables["RJCACHE_NO_SCRIPTS"] = "1"
        strict = cluster.add_node()
        cluster.wait_stable()
        (key,), (elsewhere,) = cluster.keys_at(strict, 1), cluster.keys_at(FRONT, 1)
        callers = keep(cluster.caller()), keep(cluster.caller(strict))
        refusals = [callers[0].ask("EVAL", COUNT, 1, key), callers[1].ask("SCRIPT", "LOAD", COUNT)]
        refusals.append(callers[1].ask("EVAL", COUNT, 1, elsewhere))
        assert all(f"node {strict} runs no scripts" in reply for reply in refusals)
        assert callers[0].ask("MGET", key, elsewhere) == [None, None]
        assert callers[0].ask("EVAL", COUNT, 1, elsewhere) == 1


@pytest.mark.long
@pytest.mark.parametrize("in_transactions", [False, True])
def test_a_flood_of_endless_scripts_costs_no_node_its_lease(keep, in_transactions):
    def flood(key):
        scripts = [["EVAL", ENDLESS["CPU time"], 1, key]] * 15
        with cluster.caller() as caller:
            if in_transactions:
                return caller.ask_all([["MULTI"], *scripts, ["EXEC"]] * 5)[-1]
            return caller.ask_all(scripts)

    with RedisCluster(2, lease_ttl=3) as cluster, ThreadPoolExecutor(40) as pool:
        caller, epoch = keep(cluster.caller()), cluster.ring().id.epoch
        kept = [key for home in cluster.node_ids for key in cluster.keys_at(home, 1, "kept")]
        caller.ask("MSET", *(word for key in kept for word in (key, 1)))
        keys = [key for home in cluster.node_ids for key in cluster.keys_at(home, 20)]
        assert all(isinstance(each, Error) for replies in pool.map(flood, keys) for each in replies)
        assert cluster.ring().id.epoch == epoch
        wait_until(lambda: caller.ask("MGET", *kept) == [b"1", b"1"], PATIENCE)
