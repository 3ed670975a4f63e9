"""After a crash: how soon replicas are whole again, and which entries a full cluster keeps."""

import time
from collections.abc import Iterator

from benchmarks import memory, servers, warmth
from benchmarks.figures import Effort, Figure, key, value
from benchmarks.replica_cluster import NODES, PATIENCE, has_left, replicated
from rjcache import Client, Unavailable
from rjcache.testing import LocalCluster

_BATCH = 1000


def measure_refill(effort: Effort) -> Iterator[Figure]:
    with (
        replicated(LocalCluster, effort, max_memory="1GiB") as cluster,
        Client(cluster.url, strict=True, timeout=10) as cache,
    ):
        memory.fill(cache.put_many, range(effort.entries))
        for crash in ("a crash", "a second crash"):
            crashed, removed, whole = _crash(cluster)
            name = f"{crash} with {effort.entries:,} entries"
            yield Figure(f"{name}: time until replicated", whole - crashed, "s")
            yield Figure(f"{name}: of that, after the new ring", whole - removed, "s")
        lost = effort.entries - _count_intact(cache, effort.entries)
        yield Figure("entries lost in the two crashes", lost, "", at_most=0)


def measure_warmth(effort: Effort) -> Iterator[Figure]:
    with (
        replicated(LocalCluster, effort, max_memory=effort.max_memory) as cluster,
        Client(cluster.url, strict=True, timeout=10) as cache,
    ):
        reader = warmth.ZipfReader(cache, warmth.entries_in(NODES * effort.max_memory // 2))
        reader.fill()
        its_share = warmth.hottest_at(cluster, cluster.node_ids[-1])
        with reader.reading(despite=(Unavailable,)):
            _crash(cluster)
        yield warmth.kept("the 1,000 hottest keys, after a crash", cache, warmth.HOTTEST)
        yield warmth.kept("the dead node's share of them", cache, its_share)


def _crash(cluster: LocalCluster) -> tuple[float, float, float]:
    """When the last node was killed, when it left the ring, and when replicas were whole."""
    victim, crashed = cluster.node_ids[-1], time.monotonic()
    cluster.kill(victim)
    servers.wait_for(lambda: has_left(cluster, victim), "a new ring")
    removed = time.monotonic()
    cluster.wait_stable(PATIENCE)
    return crashed, removed, time.monotonic()


def _count_intact(cache: Client, entries: int) -> int:
    intact = 0
    for first in range(0, entries, _BATCH):
        stored = {key(n): value(n) for n in range(first, min(first + _BATCH, entries))}
        intact += len(stored.items() & cache.get_many(stored).items())
    return intact
