import itertools
import json
import random
import subprocess
import sys

import pytest

from rjcache._tools.chaos import faults
from rjcache._tools.chaos.call import UNKNOWN, RecordedCall
from rjcache._tools.chaos.recording import Error, History, RedisCounts
from rjcache._tools.chaos.verdict import judge
from tests.support import error_line, run_rjcache

pytestmark = pytest.mark.cluster


def seed_for(first, among=faults.FAULTS):
    seeds = itertools.count()
    return next(n for n in seeds if next(faults.schedule(random.Random(n), among)) is first)


# The quickest fault comes first.
SEED = seed_for(faults.drain_node)
ARGUMENTS = ["chaos", "--seconds", "1", "--seed", str(SEED)]

# The real command, over a client that keeps returning the first value that it saw.
WITH_A_STALE_CLIENT = """
from rjcache import Client
from rjcache._tools.cli import main

get, first = Client.get, {}

def stale_get(self, key):
    value = get(self, key)
    return value and first.setdefault(key, value)

Client.get = stale_get
main()
"""


@pytest.mark.long
def test_a_sound_cluster_passes():
    done = run_rjcache(*ARGUMENTS, "--json")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["seed"], report["passed"], report["violations"]) == (SEED, True, [])
    assert report["losses"] is None
    assert report["timeline"][0]["fault"] == "drain_node"
    assert report["timeline"][-1]["step"] == "settled"
    assert report["hit_ratio"] == pytest.approx(report["hits"] / report["reads"], abs=1e-4)
    assert report["writes"] > 2000
    assert 0 < report["near_hits"] < report["hits"]
    assert 0 < report["redis"]["hits"] < report["hits"]
    assert 0 < report["redis"]["increments"] < report["redis"]["writes"]
    assert report["redis"]["runs"] > 0
    assert 0 < report["redis"]["large_collections"] < report["redis"]["collections"]


@pytest.mark.long
@pytest.mark.parametrize("fault", [faults.kill_node, faults.cut_node_from_replica])
def test_with_replicas_nothing_is_lost(fault):
    seed = seed_for(fault, faults.with_replicas(overlap=False))
    done = run_rjcache("chaos", "--replicas", 1, "--seconds", 1, "--seed", seed)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.endswith("passed: no stale read, and no entry lost\n")


def test_a_lost_entry_fails_only_a_run_that_may_lose_none_and_is_not_called_stale():
    calls = [RecordedCall("k", "put", 0, 1, value="v"), RecordedCall("k", "get", 2, 3, "v")]
    assert judge(History(calls), may_vanish=False).losses == []
    calls.append(RecordedCall("k", "get", 4, 5))
    assert judge(History(calls)).objection == ""
    assert judge(History(calls), may_vanish=False).objection.startswith("lost")
    calls.append(RecordedCall("k", "get", 6, 7, "v"))
    verdict = judge(History(calls), may_vanish=False)
    assert verdict.objection.startswith("stale") and verdict.losses == []


@pytest.mark.long
def test_a_stale_read_fails_the_run():
    command = [sys.executable, "-c", WITH_A_STALE_CLIENT, *ARGUMENTS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150, check=False)
    assert done.returncode == 1
    for part in (
        "drained node-",
        "no order of calls explains",
        "hit ratio",
        "lent at once",
        "answered from copies",
        "of them INCR",
        "atomic runs",
        "operations on collections",
        "verdict    stale",
    ):
        assert part in done.stdout
    assert done.stderr.splitlines()[-1].startswith("error: stale")


def test_a_run_in_which_few_reads_hit_proves_nothing():
    calls = [RecordedCall("k", "put", 0, 1, value="v"), RecordedCall("k", "get", 2, 3, "v")]
    assert judge(History(calls)).objection == ""

    calls += [RecordedCall("k", "get", 4, 5), RecordedCall("k", "put", 6, 7, UNKNOWN, "w")]
    errors = [Error(False, ["k", "l"], False, "timed out"), Error(True, ["k"], True, "timed out")]
    verdict = judge(History(calls, errors))
    assert verdict.objection.startswith("inconclusive: only 25.0% of reads hit")
    assert (verdict.writes, verdict.failed_writes, verdict.unknown_writes) == (2, 1, 1)
    assert judge(History()).objection.startswith("inconclusive")


@pytest.mark.parametrize("counts", [RedisCounts(hits=1), RedisCounts(writes=1, increments=1)])
def test_nor_does_one_in_which_redis_clients_never_hit_or_never_count(counts):
    calls = [RecordedCall("k", "put", 0, 1, value="v"), RecordedCall("k", "get", 2, 3, "v")]
    assert judge(History(calls, redis=[counts])).objection.startswith("inconclusive: the Redis")
    other = RedisCounts(hits=1, nils=1, writes=1, increments=1)
    verdict = judge(History(calls, redis=[counts, other]))
    assert (verdict.objection, verdict.misses) == ("", 1)


@pytest.mark.parametrize("option", ["--seconds=0", "--seconds=soon", "--seed=-1", "--replicas=2"])
def test_a_bad_option_is_named(option):
    assert option.partition("=")[0] in error_line(run_rjcache("chaos", option))
