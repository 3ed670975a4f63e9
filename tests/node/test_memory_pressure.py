import asyncio
import resource
from pathlib import Path

import grpc
import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from tests.support import memory_of, wait_until
from tests.support.clusters import Cluster, keys_at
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


def test_memory_comes_back_after_grpc_calls_that_failed():
    async def put_while_a_peer_is_dead(address, keys):
        async with grpc.aio.insecure_channel(address) as channel:
            put = cache_pb2_grpc.CacheStub(channel).Put
            calls = [put(cache_pb2.PutRequest(key=key, value=bytes(100_000))) for key in keys]
            errors = await asyncio.gather(*calls, return_exceptions=True)
        assert {error.code() for error in errors} == {grpc.StatusCode.UNAVAILABLE}

    def resident():
        pages = Path(f"/proc/{cluster.pid('node-0')}/statm").read_text().split()[1]
        return int(pages) * resource.getpagesize()

    with Cluster(2, lease_ttl=60, store="cachetools") as cluster:
        keys = [key.encode() for key in keys_at(cluster.ring(), "node-1") * 2][:100]
        cluster.kill("node-1")
        sizes = []
        for _ in range(6):
            asyncio.run(put_while_a_peer_is_dead(cluster.addresses("node-0").grpc, keys))
            sizes.append(resident())
    # The last four rounds bring 40 MB of values, and several copies of each.
    assert sizes[-1] - sizes[1] < 20 * 2**20
