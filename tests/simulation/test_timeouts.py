"""A call ends within its timeout, whatever it had to do before it could ask the home."""

import pytest

from rjcache import Unavailable
from rjcache._core.limits import LONG_IDLE
from tests.simulation.kernel import Process
from tests.simulation.redis_callers import Connection
from tests.simulation.scenario import started
from tests.simulation.test_warmth import call

pytestmark = pytest.mark.cluster

TIMEOUT = 0.25
CALLS = {
    "get": lambda cache: cache.get("key", None),
    "get_many": lambda cache: cache.get_many(["key"]),
    "put": lambda cache: cache.put("key", "value", None),
}


@pytest.mark.parametrize("operation", CALLS)
@pytest.mark.parametrize("merging", [False, True], ids=["blocking", "merging"])
@pytest.mark.parametrize("has_near_cache", [False, True], ids=["plain", "near"])
@pytest.mark.parametrize("idle", [0, 1.1 * LONG_IDLE], ids=["busy", "idle"])
@pytest.mark.parametrize("silent", ["home", "all"])
def test_a_call_to_a_silent_home_fails_after_its_timeout(
    operation, merging, has_near_cache, idle, silent
):
    with started(seed=0) as cluster:
        process, took = Process(cluster.kernel, "caller"), []
        near = cluster.near_cache(process) if has_near_cache else None
        cache = cluster.connect(process, TIMEOUT, merging, near)
        home = call(cluster, lambda other: other.locate("key")).home

        async def time_the_call():
            # This fetches the ring, and opens no lease.
            await cache.locate("key")
            await process.sleep(idle)
            for node in cluster.nodes:
                if silent == "all" or node.process.name == home:
                    node.process.freeze()
            start = process.now()
            with pytest.raises(Unavailable, match="timed out"):
                await CALLS[operation](cache)
            return process.now() - start

        process.spawn(time_the_call(), then=took.append)
        assert cluster.kernel.run_until(lambda: took, within=10)
        assert took[0] == pytest.approx(TIMEOUT, rel=0.05)


@pytest.mark.parametrize("is_present", [False, True], ids=["absent", "present"])
def test_replicas_take_none_of_a_slow_homes_time(is_present):
    """The read turns to the replica early. That must not count against a home that is in time."""
    with started(seed=0, replicas=1) as cluster:
        process, answers = Process(cluster.kernel, "caller"), []
        cache = cluster.connect(process, timeout=1.0)
        call(cluster, lambda other: other.put("key", "value", None))
        home = call(cluster, lambda other: other.locate("key")).home
        if not is_present:
            call(cluster, lambda other: other.delete("key"))
        (slow,) = [node.process for node in cluster.nodes if node.process.name == home]

        async def read_and_write():
            await cache.get("key", None)
            slow.freeze()
            cluster.kernel.after(0.7, process, slow.thaw)
            return await cache.get("key", None), await cache.delete("key")

        process.spawn(read_and_write(), then=answers.append)
        assert cluster.kernel.run_until(lambda: answers, within=10)
        assert answers == [("value", True) if is_present else (None, False)]


def test_nor_do_they_for_a_redis_client():
    with started(seed=0, replicas=1, runs_scripts=True) as cluster:
        process, answers = Process(cluster.kernel, "caller"), []
        home = call(cluster, lambda other: other.locate("key")).home
        slow, front = sorted(cluster.nodes, key=lambda node: node.process.name != home)[:2]
        connection = Connection(cluster.wires, process, cluster.redis_listener(front))

        async def read_and_write():
            slow.process.freeze()
            # A node gives its callers' commands two seconds.
            cluster.kernel.after(1.3, process, slow.process.thaw)
            return [await connection.exchange([[name, "key"]], 5) for name in ("GET", "DEL")]

        process.spawn(read_and_write(), then=answers.append)
        assert cluster.kernel.run_until(lambda: answers, within=10)
        assert answers == [[[None], [0]]]
