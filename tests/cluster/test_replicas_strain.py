"""Homes that wait on each other's receipts never deadlock, however much they have to send."""

import asyncio
import zlib

import pytest

from rjcache import AsyncClient, Unavailable
from tests.support.clusters import PATIENCE, Cluster, connect
from tests.support.replica_cluster import NODES, key_for_each_pair

pytestmark = [pytest.mark.cluster, pytest.mark.serial]

LARGEST = 16 * 2**20
CALLERS = 500
CLIENTS = 10


def largest(key):
    return zlib.crc32(key.encode()).to_bytes(4) * (LARGEST // 4)


async def acknowledged(call, *arguments):
    """Its result, and how often it may have been applied.

    A home refuses writes while a replica is slow, as one can be under so much on a busy host.
    """
    applied = 1
    while True:
        try:
            return await call(*arguments), applied
        except Unavailable as error:
            assert "replica" in str(error)
            applied += error.maybe_applied
            await asyncio.sleep(0.2)


async def strain(url, large_keys):
    """Every stream carries the largest value at once, beside small writes. Returns the counts."""

    async def store(key):
        async with AsyncClient(url, strict=True, timeout=PATIENCE) as cache:
            await acknowledged(cache.put, key, largest(key))

    async def count(cache, key):
        counts[key] = 0
        while not (counts[key] and storing.done()):
            found, applied = await acknowledged(cache.incr, key)
            assert counts[key] < found <= counts[key] + applied
            counts[key] = found

    counts = {}
    clients = [AsyncClient(url, strict=True, timeout=PATIENCE) for _ in range(CLIENTS)]
    storing = asyncio.gather(*map(store, large_keys))
    try:
        counting = (count(clients[n % CLIENTS], f"counter:{n}") for n in range(CALLERS))
        await asyncio.wait_for(asyncio.gather(storing, *counting), 2 * PATIENCE)
    finally:
        for cache in clients:
            await cache.close()
    return counts


def test_the_largest_values_beside_hundreds_of_callers_all_reach_their_replicas():
    with Cluster(NODES, replicas=1, lease_ttl=5) as cluster, connect(cluster.url) as cache:
        ring = cluster.ring()
        large_keys = key_for_each_pair(ring, "large")
        counts = asyncio.run(strain(cluster.url, large_keys))
        # A stream that had stuck would have been paired otherwise.
        assert cluster.ring().id == ring.id, cluster.log("coordinator-0")

        cluster.kill(cluster.node_ids[-1])
        assert cache.get_many(counts) == counts
        assert [key for key in large_keys if cache.get(key) != largest(key)] == []
