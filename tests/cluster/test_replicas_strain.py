"""Homes that wait on each other's receipts never deadlock, however much they have to send."""

import asyncio
import zlib

import pytest

from rjcache import AsyncClient
from tests.support.clusters import PATIENCE, Cluster, connect
from tests.support.replica_cluster import NODES, key_for_each_pair

pytestmark = [pytest.mark.cluster, pytest.mark.serial]

LARGEST = 16 * 2**20
CALLERS = 500
CLIENTS = 10
ROUNDS = 2


def largest(key, round):
    return zlib.crc32(f"{key} {round}".encode()).to_bytes(4) * (LARGEST // 4)


async def strain(url, large_keys):
    """Every stream carries the largest value at once, beside small writes. Returns the counts."""

    async def overwrite(key):
        async with AsyncClient(url, strict=True, timeout=PATIENCE) as cache:
            for round in range(ROUNDS):
                await cache.put(key, largest(key, round))

    async def count(cache, key):
        counts[key] = 0
        while not (counts[key] and overwriting.done()):
            counts[key] += 1
            assert await cache.incr(key) == counts[key]

    counts = {}
    clients = [AsyncClient(url, strict=True, timeout=PATIENCE) for _ in range(CLIENTS)]
    overwriting = asyncio.gather(*map(overwrite, large_keys))
    try:
        counting = (count(clients[n % CLIENTS], f"counter:{n}") for n in range(CALLERS))
        await asyncio.gather(overwriting, *counting)
    finally:
        for cache in clients:
            await cache.close()
    return counts


def test_the_largest_values_beside_hundreds_of_callers_all_reach_their_replicas():
    with Cluster(NODES, replicas=1, lease_ttl=5) as cluster, connect(cluster.url) as cache:
        ring = cluster.ring()
        large_keys = key_for_each_pair(ring, "large")
        counts = asyncio.run(strain(cluster.url, large_keys))
        assert cluster.ring().id == ring.id

        cluster.kill(cluster.node_ids[-1])
        assert cache.get_many(counts) == counts
        assert [key for key in large_keys if cache.get(key) != largest(key, ROUNDS - 1)] == []
