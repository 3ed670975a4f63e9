"""What one node that is dead, frozen or full costs the callers of the others."""

import functools
import itertools
import statistics
import time
from collections.abc import Sequence

from benchmarks import outage_pages, outage_redis, servers
from benchmarks.figures import TTL, Effort, Figure, key, value
from rjcache import Client
from rjcache.testing import LocalCluster

# A node counts as full from a twentieth of its 256 MiB, if the others hold much less.
_BALLAST = 20
_BALLAST_VALUE = bytes(2**20)


def measure(effort: Effort) -> list[Figure]:
    return [*outage_pages.measure(effort), *outage_redis.measure(effort), _beside_full(effort)]


def _beside_full(effort: Effort) -> Figure:
    with LocalCluster(3) as cluster, Client(cluster.url, strict=True) as cache:
        keys: dict[str, list[str]] = {node: [] for node in cluster.node_ids}
        for name in map(key, range(1000)):
            keys[cache.locate(name).home].append(name)
        ballast = keys.pop(cluster.node_ids[0])[:_BALLAST]
        others = [name for pair in zip(*keys.values(), strict=False) for name in pair]

        def rate(*, full: bool) -> float:
            for name in ballast:
                cache.put(name, _BALLAST_VALUE) if full else cache.delete(name)
            has_spread = functools.partial(_is_told, cache, others[:2], int(full))
            servers.wait_for(has_spread, "the nodes to agree on who is full")
            return _put_rate(cache, others, effort.seconds_a_round)

        # In turns, so that a slow spell of the machine falls on both alike.
        ratios = [rate(full=True) / rate(full=False) for _ in range(effort.rounds)]
    name = "put to other homes while one node is full, over the usual rate"
    return Figure(name, statistics.median(ratios), "x", at_least=0.9)


def _is_told(cache: Client, keys: Sequence[str], full_nodes: int) -> bool:
    """Whether the home of each key tells the client that so many nodes are full."""
    for name in keys:
        cache.put(name, value(0), TTL)
        if len(cache._operations._router.view.loads.full) != full_nodes:
            return False
    return True


def _put_rate(cache: Client, keys: Sequence[str], seconds: float) -> float:
    names, stored, puts = itertools.cycle(keys), value(0), 0
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        cache.put(next(names), stored, TTL)
        puts += 1
    return puts / elapsed
