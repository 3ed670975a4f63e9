import resource

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import memory_of, wait_until
from tests.support.stores import needs_compiled

pytestmark = pytest.mark.cluster


MIB = 2**20


@needs_compiled
def test_a_node_that_the_system_refuses_memory_evicts_and_serves_on():
    with (
        LocalCluster(1, max_memory="1GiB") as cluster,
        Client(cluster.url, strict=True, timeout=10) as cache,
    ):
        pid = cluster.pid(cluster.node_ids[0])
        cache.put("first", "value")
        allowed = memory_of(pid, "VmData") + 66 * MIB
        resource.prlimit(pid, resource.RLIMIT_DATA, (allowed, allowed))
        for batch in range(2000):
            values = {f"{batch}:{number}": bytes([number]) * 1000 for number in range(100)}
            cache.put_many(values)
            assert cache.get_many(values) == values
        (node,) = cache.status().nodes
        assert node.state == "serving"
        assert 32 * MIB < node.bytes < 66 * MIB


@needs_compiled
def test_the_memory_of_expired_entries_comes_back_with_no_traffic():
    with LocalCluster(1) as cluster, Client(cluster.url, strict=True, timeout=10) as cache:
        pid = cluster.pid(cluster.node_ids[0])
        idle = memory_of(pid)
        for batch in range(600):
            cache.put_many({f"{batch}:{number}": bytes(1000) for number in range(100)}, ttl=4)
        assert memory_of(pid, "VmHWM") > idle + 30 * MIB
        wait_until(lambda: memory_of(pid) < idle + 5 * MIB, what="the memory")
