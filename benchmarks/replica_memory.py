"""How far past `max_memory` the fullest node goes: when full, and when a replica takes nothing."""

import contextlib
import itertools
import random
import time
from collections.abc import Iterator

from benchmarks import limit, servers
from benchmarks.figures import TTL, Effort, Figure, is_quick
from benchmarks.replica_cluster import NODES, PATIENCE, current_ring, pair_of, replicated
from rjcache import Client, Unavailable
from rjcache.testing import LocalCluster

# Small values alone take long with four nodes, and the last of these begins with them.
_SIZES = ("large", "mixed", "small, then large, then small")


def measure(effort: Effort) -> Iterator[Figure]:
    for name in _SIZES[:1] if is_quick(effort) else _SIZES:
        yield from _peaks(effort, name, limit.value_sizes(effort.max_memory)[name])


def _peaks(effort: Effort, name: str, phases: limit.Phases) -> Iterator[Figure]:
    rng, room = random.Random(1), NODES * effort.max_memory // 2
    with (
        replicated(LocalCluster, effort, max_memory=effort.max_memory) as cluster,
        Client(cluster.url, timeout=5) as cache,
    ):
        idle = {pid: servers.resident_bytes(pid) for pid in servers.node_pids(cluster)}

        def peak(when: str) -> Figure:
            most = max(servers.resident_bytes(pid, peak=True) - was for pid, was in idle.items())
            title = f"peak above idle / max_memory, with replicas, {name} values, {when}"
            return Figure(title, most / effort.max_memory, "x", at_most=1.15)

        for values in limit.overfilling(rng, room, phases):
            cache.put_many(values, TTL)
        yield peak("full")

        ring, victim = current_ring(cluster), cluster.node_ids[-1]
        more = (
            each for _ in itertools.count() for each in limit.overfilling(rng, room, phases[-1:])
        )

        def write_until(end: float) -> None:
            """Not to the frozen node, whose timeouts would leave the others idle."""
            while time.monotonic() < end:
                values = {k: v for k, v in next(more).items() if pair_of(ring, k)[0] != victim}
                with contextlib.suppress(Unavailable):
                    cache.put_many(values, TTL)

        cluster.freeze(victim)
        # Its lease may have had a fifth less than its whole length left.
        write_until(time.monotonic() + 0.75 * cluster._lease_ttl)
        yield peak("a replica frozen")
        write_until(time.monotonic() + 0.75 * cluster._lease_ttl)
        cluster.wait_stable(PATIENCE)
        yield peak("after taking over")
