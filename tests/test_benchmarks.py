import contextlib
import json
import shutil
import subprocess
import sys

import pytest
import redis

from benchmarks import collection_size
from benchmarks.collection_kinds import KINDS, call, check_whole, connected, fill
from benchmarks.collection_speed import READS, WRITES
from benchmarks.figures import QUICK
from benchmarks.redis_driver import Driver, Plan, Shape
from benchmarks.redis_work import COMMON, LOCK_RELEASE, RATE_LIMIT
from benchmarks.replica_counting import Call, lost_writes, stale_reads, time_away
from benchmarks.servers import PACKAGES, connect, redis_servers
from rjcache._tools.chaos.redis_wire import ErrorReply
from tests.support import ROOT

pytestmark = [pytest.mark.cluster, pytest.mark.long]


@pytest.mark.skipif(not all(map(shutil.which, PACKAGES)), reason=f"needs {list(PACKAGES)}")
@pytest.mark.timeout(600)
def test_the_benchmark_runs(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--out", tmp_path]
    table = subprocess.check_output(command, cwd=ROOT, text=True)
    results = json.loads((tmp_path / "results.json").read_text())
    assert {"rjcache", "pymemcache", "redis-py"} <= {each["client"] for each in results["speeds"]}
    assert all(each["keys_a_second"] > 0 for each in results["speeds"])
    assert results["figures"]
    assert all(figure["name"] in table for figure in results["figures"])
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def redis_server():
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    with redis_servers(1) as running:
        yield running


@pytest.mark.parametrize(
    "work", [*COMMON, RATE_LIMIT, LOCK_RELEASE, *READS, *WRITES], ids=lambda work: work.name
)
def test_redis_gives_the_replies_that_a_plan_expects_turn_after_turn(redis_server, work):
    """The plan comes back to its first keys, which a brief run's does not."""
    plan = Plan(work, Shape(connections=50, depth=16), visits=12_000)
    with contextlib.closing(Driver(plan, redis_server)) as driver:
        for seconds in (0, 60, 60):
            assert driver.take_turn(seconds).microseconds_a_command > 0


def test_a_release_of_a_lock_that_is_not_held_stops_the_benchmark(redis_server):
    unheld = LOCK_RELEASE._replace(preparation=lambda visit: [["DEL", visit.key]])
    plan = Plan(unheld, Shape(connections=1, depth=1), visits=1)
    with (
        contextlib.closing(Driver(plan, redis_server)) as driver,
        pytest.raises(AssertionError, match="read b':0"),
    ):
        driver.take_turn(0)


@pytest.mark.parametrize("work", WRITES, ids=lambda work: work.name)
def test_each_write_changes_its_collection_and_leaves_about_ten_members(redis_server, work):
    plan = Plan(work, Shape(connections=1, depth=1), visits=10_000)
    key = plan.waves[0][0].request.split()[4]
    writes = [pipeline.request for (pipeline,) in plan.waves if key in pipeline.request]
    with (
        redis.Redis(*redis_server.addresses[0]) as client,
        connect(redis_server.addresses[0]) as connection,
        connection.makefile("rb") as replies,
    ):
        states = []
        for request in (b"".join(plan.preparations[0]), *writes):
            connection.sendall(request + b"PING\r\n")
            while replies.readline() != b"+PONG\r\n":
                pass
            states.append(client.dump(key))
        count = {b"hash": "HLEN", b"set": "SCARD", b"zset": "ZCARD", b"list": "LLEN"}
        assert client.execute_command(count[client.type(key)], key) in (10, 11)
    assert len(set(states)) == len(states) > 1


def test_redis_gives_the_replies_that_the_comparison_of_sizes_expects(redis_server):
    figures = collection_size.measure_on(redis_server, QUICK._replace(rounds=10))
    assert sum(figure.at_most is not None for figure in figures) == 3 * len(KINDS)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_a_collection_that_is_not_whole_stops_the_benchmark(redis_server, kind):
    with connected(redis_server) as connection:
        members = fill(connection, kind, kind.name, 1200)
        reply = call(connection, *kind.reading(kind.name))
    check_whole(kind, reply, members)
    for wrong in (reply[:-2], reply[:-2] + reply[:2], ErrorReply("ERR")):
        with pytest.raises(AssertionError):
            check_whole(kind, wrong, members)


def test_a_counter_that_goes_back_shows_as_lost_writes_and_stale_reads():
    def calls(*found):
        return [Call("key", second, second + 0.5, count) for second, count in enumerate(found)]

    # The call that failed may have counted, so 4 follows 2 with nothing amiss.
    writes = calls(1, 2, None, 4, None, 2, 3)
    assert (lost_writes(writes[:5]), lost_writes(writes)) == (0, 3)
    assert time_away(writes, since=2) == 3.5
    # Each read overlaps the write of the same second.
    assert stale_reads(writes, calls(0, 1, 2, 2, 4, None, 0)) == 0
    assert stale_reads(writes, calls(1, 2, 1, 4, 4, 1, 2)) == 3
