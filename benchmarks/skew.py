"""How much more than the mean the busiest server serves, when some keys are hot."""

import contextlib
import itertools
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import redis
from pymemcache.client.base import Client as Memcached

from benchmarks import clients, servers
from benchmarks.clients import OURS, Contender
from benchmarks.figures import TTL, Effort, Figure, check, key, value
from rjcache import Client
from rjcache.testing import LocalCluster

_KEYS = 10_000
_HOT_SHARE = 0.3
_ZIPF_EXPONENT = 1.2
_TARGET = 1.35
_DRAWS = 200_000
_ITEMS = [(key(number), value(number)) for number in range(_KEYS)]
# The two have different hottest keys, so that the second finds nothing lent for it already.
_WEIGHTS = {
    f"one key at {_HOT_SHARE:.0%}": [(1 - _HOT_SHARE) / (_KEYS - 1)] * (_KEYS - 1) + [_HOT_SHARE],
    f"Zipf({_ZIPF_EXPONENT})": [rank**-_ZIPF_EXPONENT for rank in range(1, _KEYS + 1)],
}

# A client, and a way to ask each server how much it has served so far.
_Counted = tuple[Contender, Callable[[], Sequence[int]]]


class _WithoutLending(LocalCluster):
    def _start_coordinator(self) -> str:
        id, etcd = "coordinator-0", ",".join(self._etcd_endpoints())
        flags = [f"--etcd={etcd}", f"--listen={self._ports.reserve()}", "--http-listen=off"]
        command = [sys.executable, "-m", "rjcache_coordinator", "--no-lending", *flags]
        self._processes.spawn(id, command)
        return id


def measure(effort: Effort) -> list[Figure]:
    count = effort.skew_servers
    systems = {
        OURS: _ours(LocalCluster(count)),
        f"{OURS}, lending off": _ours(_WithoutLending(count)),
        "memcached": _memcached(count),
        "Redis Cluster": _redis_cluster(count),
    }
    draws = {
        load: random.Random(0).choices(_ITEMS, weights, k=_DRAWS)
        for load, weights in _WEIGHTS.items()
    }
    figures = []
    for system, running in systems.items():
        with running as (client, counts):
            client.put_many(dict(_ITEMS), TTL)
            for load, items in draws.items():
                reads = itertools.cycle(items)
                _read(client, reads, effort.skew_lead_seconds)
                before = counts()
                _read(client, reads, effort.skew_seconds)
                served = [now - then for now, then in zip(counts(), before, strict=True)]
                name = f"busiest of {count} / mean, {load}: {system}"
                ratio = max(served) / statistics.fmean(served)
                figures.append(Figure(name, ratio, "x", None, _TARGET if system == OURS else None))
    return figures


def _read(client: Contender, reads: Iterator[tuple[str, bytes]], seconds: float) -> None:
    end = time.monotonic() + seconds
    for name, expected in reads:
        check(client.get(name), expected)
        if time.monotonic() > end:
            return


@contextlib.contextmanager
def _ours(cluster: LocalCluster) -> Iterator[_Counted]:
    with cluster, Client(cluster.url, strict=True, timeout=5) as observer:
        client = clients.ours(cluster.url, servers.node_pids(cluster), timeout=5)
        yield client, lambda: [node.requests for node in observer.status().nodes]


@contextlib.contextmanager
def _memcached(count: int) -> Iterator[_Counted]:
    with servers.memcached(count) as running:
        each = [Memcached(address) for address in running.addresses]
        yield clients.pymemcache(running), lambda: [one.stats()[b"cmd_get"] for one in each]


@contextlib.contextmanager
def _redis_cluster(count: int) -> Iterator[_Counted]:
    with servers.redis_servers(count) as running:
        each: list[Any] = [redis.Redis(*address) for address in running.addresses]
        yield clients.redis_py(running), lambda: [one.info()["keyspace_hits"] for one in each]
