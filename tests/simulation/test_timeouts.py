"""A call ends within its timeout, whatever it had to do before it could ask the home."""

import pytest

from rjcache import Unavailable
from rjcache._core.limits import LONG_IDLE
from tests.simulation.kernel import Process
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
