"""One node at its limits: how far past `max_memory` it goes, and how well it evicts."""

import gc
import os
import random
import statistics
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks import servers
from benchmarks.figures import TTL, Effort, Figure, key, pause
from rjcache import Client
from rjcache._tools.cli.read_through import ReadThrough
from rjcache._tools.traces import Layout, Trace
from rjcache.testing import LocalCluster

_BATCH = 100
# About what an entry is charged beyond its value.
_OVERHEAD = 72
_TRACE, _ROOM = "web07.txt.gz", 3000

# For each phase, the sizes that its values are drawn from.
Phases = Sequence[Sequence[int]]


def measure(effort: Effort) -> Iterator[Figure]:
    gc.freeze()
    yield from _peaks(effort.max_memory)
    yield from _overwrites(effort.max_memory)
    trace = Path(os.environ.get("RJCACHE_TRACES", ""), _TRACE)
    if not trace.is_file():
        print(f"no hit ratio: set RJCACHE_TRACES to a folder with {_TRACE}", file=sys.stderr)
    elif effort.replays:
        yield _hit_ratio(trace, "auto", "rjcache", at_least=60.5)
        yield _hit_ratio(trace, "cachetools", "rjcache, cachetools store")


def value_sizes(limit: int) -> dict[str, Phases]:
    small, large, mixed = [100], [limit // 64], [0, 100, 100, 1000, 10_000, limit // 256]
    return {
        "small": [small],
        "large": [large],
        "mixed": [mixed],
        "small, then large, then small": [small, large, small],
    }


def overfilling(rng: random.Random, room: int, phases: Phases) -> Iterator[dict[str, bytes]]:
    """Batches that come to several times the room, over twice as many keys as fit."""
    for sizes in phases:
        fitting = room // (_OVERHEAD + int(statistics.mean(sizes)))
        batch = min(_BATCH, max(fitting // 64, 1))
        for _ in range(max(6 // len(phases), 3) * fitting // batch):
            numbers = [rng.randrange(2 * fitting) for _ in range(batch)]
            yield {key(number): bytes(rng.choice(sizes)) for number in numbers}


def _peaks(limit: int) -> Iterator[Figure]:
    rng, longest = random.Random(1), 0.0
    for name, phases in value_sizes(limit).items():
        with LocalCluster(1, max_memory=limit) as cluster, Client(cluster.url, timeout=5) as cache:
            (pid,) = servers.node_pids(cluster)
            idle = servers.resident_bytes(pid)
            for values in overfilling(rng, limit, phases):
                longest = max(longest, _timed_put(cache, values))
            used = (servers.resident_bytes(pid, peak=True) - idle) / limit
            yield Figure(f"peak above idle / max_memory, {name} values", used, "x", at_most=1.15)
    yield pause("evicting", longest)


def _overwrites(limit: int) -> Iterator[Figure]:
    """Values of random sizes, ten times over. Live data stays at a share of the limit."""
    rng, largest = random.Random(1), 2000
    for share in (0.5, 0.9):
        keys = int(share * limit) // (_OVERHEAD + largest // 2)
        with LocalCluster(1, max_memory=limit) as cluster, Client(cluster.url, timeout=5) as cache:
            (pid,) = servers.node_pids(cluster)
            idle, longest = servers.resident_bytes(pid), 0.0
            for _ in range(10 * keys // _BATCH):
                numbers = [rng.randrange(keys) for _ in range(_BATCH)]
                values = {key(number): bytes(rng.randrange(largest)) for number in numbers}
                longest = max(longest, _timed_put(cache, values))
            during = f"overwriting random sizes at {share:.0%} of the limit"
            evictions = servers.node_metric(cluster, "evictions_total")
            yield Figure(f"evictions, {during}", evictions, "", at_most=0)
            used = (servers.resident_bytes(pid, peak=True) - idle) / limit
            yield Figure(f"peak above idle / max_memory, {during}", used, "x", at_most=1.15)
            yield pause(during, longest)


def _hit_ratio(path: Path, store: str, name: str, at_least: float | None = None) -> Figure:
    with (
        LocalCluster(3, max_items=_ROOM // 3, store=store) as cluster,
        Client(cluster.url, strict=True, timeout=5) as cache,
        Trace(str(path), Layout(), note=print) as trace,
    ):
        player = ReadThrough(cache, default_size=100)
        player.one_at_a_time(trace)
    ratio = 100 * player.counts.hits / player.counts.requests
    return Figure(f"hits on web07 with room for {_ROOM:,}, {name}", ratio, "%", at_least=at_least)


def _timed_put(cache: Client, values: Mapping[str, bytes]) -> float:
    start = time.perf_counter()
    cache.put_many(values, TTL)
    return time.perf_counter() - start
