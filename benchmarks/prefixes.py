"""Deleting by prefix and scanning, on three nodes with many entries."""

import contextlib
import multiprocessing
import random
import statistics
import time
from collections.abc import Callable, Iterator
from multiprocessing.sharedctypes import Synchronized
from typing import Any

import redis

from benchmarks import clients, servers
from benchmarks.figures import TTL, Effort, Figure, check, pause, value
from rjcache import Client
from rjcache.testing import LocalCluster

_BATCH = 1000
_DELETES_A_SECOND = 100
_GROUP = 10


def _key(number: int) -> str:
    """Half are under `a:`, and each ten share a longer prefix."""
    return f"{'ab'[number // _GROUP % 2]}:{number // _GROUP:014d}:{number % _GROUP}"


def _fill(put_many: Callable[[dict[str, bytes], int], Any], numbers: range | list[int]) -> None:
    for first in range(0, len(numbers), _BATCH):
        put_many({_key(number): value(number) for number in numbers[first : first + _BATCH]}, TTL)


def measure(effort: Effort) -> list[Figure]:
    with (
        LocalCluster(3, max_memory="1GiB") as cluster,
        Client(cluster.url, strict=True, timeout=10) as cache,
    ):
        _fill(cache.put_many, range(effort.entries))
        return [
            *_scans(cluster, cache, effort),
            *_steady_deletes(cluster, cache, effort),
            *_single_deletes(cluster, cache, effort),
        ]


def _scans(cluster: LocalCluster, cache: Client, effort: Effort) -> Iterator[Figure]:
    with servers.redis_servers(3) as rivals:
        _fill(clients.redis_py(rivals).put_many, range(effort.entries))
        rival: Any = redis.RedisCluster(*rivals.addresses[0])
        scans = {
            "rjcache": cache.scan,
            "Redis Cluster": rival.scan_iter,
            "Redis Cluster with count=1000": lambda: rival.scan_iter(count=1000),
        }
        times: dict[str, list[float]] = {name: [] for name in scans}
        for _ in range(min(effort.rounds, 3)):
            for name, scan in scans.items():
                start = time.perf_counter()
                check(sum(1 for _ in scan()), effort.entries)
                times[name].append(time.perf_counter() - start)
    ours = statistics.median(times.pop("rjcache"))
    yield Figure("a whole scan", ours, "s")
    for name, seconds in times.items():
        yield Figure(f"scan rate, rjcache / {name}", statistics.median(seconds) / ours, "x", 1)
    with _reading(cluster.url, effort.entries) as (_, longest):
        check(sum(1 for _ in cache.scan()), effort.entries)
    yield pause("during a scan", longest.value)


def _steady_deletes(cluster: LocalCluster, cache: Client, effort: Effort) -> Iterator[Figure]:
    """Half of the calls delete ten entries, which are then put again."""
    rng, pids = random.Random(1), servers.node_pids(cluster)

    def rate_while(seconds: float, deletes: bool) -> float:
        start, before, count = time.monotonic(), reads.value, round(seconds * _DELETES_A_SECOND)
        for turn in range(1, count + 1):
            first = rng.randrange(effort.entries // _GROUP // 2) * 2 * _GROUP
            if deletes:
                # Every other one is of some other length, as those made of names are.
                cache.delete_prefix(_key(first)[:-1] + "?" * rng.randrange(200) * (turn % 2))
            _fill(cache.put_many, range(first, first + _GROUP))
            time.sleep(max(start + turn / _DELETES_A_SECOND - time.monotonic(), 0))
        elapsed = time.monotonic() - start
        paces.append(count / elapsed)
        return float(reads.value - before) / elapsed

    def memory() -> int:
        return sum(map(servers.resident_bytes, pids))

    paces: list[float] = []
    seconds = 4 * effort.steady_seconds
    with _reading(cluster.url, effort.entries) as (reads, _):
        quiet, before = rate_while(seconds / 6, deletes=False), memory()
        busy, after = rate_while(seconds, deletes=True), memory()
        quiet = (quiet + rate_while(seconds / 6, deletes=False)) / 2
    yield Figure("delete_prefix calls a second, as achieved", paces[1], "/s")
    yield Figure("read rate, during those / without", busy / quiet, "x", at_least=0.5)
    yield Figure("nodes' memory, after those / before", after / before, "x", at_most=1.05)


def _single_deletes(cluster: LocalCluster, cache: Client, effort: Effort) -> Iterator[Figure]:
    half = [number for number in range(effort.entries) if _key(number).startswith("a:")]
    empty = Client(cluster.url, namespace="empty", strict=True, timeout=10)
    calls: dict[str, tuple[Callable[[], None], int]] = {
        "clear of an empty namespace": (empty.clear, 0),
        "delete_prefix of 10 keys": (lambda: cache.delete_prefix(_key(0)[:-1]), _GROUP),
        f"delete_prefix of {len(half):,} keys": (lambda: cache.delete_prefix("a:"), len(half)),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(min(effort.rounds, 7)):
        for name, (call, count) in calls.items():
            # Each call then finds its connections open and the nodes at rest.
            time.sleep(effort.steady_seconds / 15)
            for client in (cache, empty):
                client.status()
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
            left = effort.entries - count
            servers.wait_for(lambda left=left: _items(cache) == left, "the purge")  # type: ignore[misc]
            _fill(cache.put_many, half[:count])
    (base_name, base), *rest = [(name, statistics.median(each)) for name, each in times.items()]
    yield Figure(base_name, base * 1000, "ms")
    for name, seconds in rest:
        yield Figure(f"{name} / that", seconds / base, "x", at_most=3)


def _items(cache: Client) -> int:
    return sum(node.items for node in cache.status().nodes)


@contextlib.contextmanager
def _reading(url: str, entries: int) -> Iterator[tuple["Synchronized[int]", "Synchronized[float]"]]:
    """Another process reads keys under `b:`. Gives its count so far, and its longest read."""
    context = multiprocessing.get_context("spawn")
    reads, longest, over = context.Value("q"), context.Value("d"), context.Event()
    reader = context.Process(target=_read, args=(url, entries, reads, longest, over), daemon=True)
    reader.start()
    try:
        servers.wait_for(lambda: reads.value, "the reader")
        longest.value = 0
        yield reads, longest
    finally:
        over.set()
        reader.join()
    check(reader.exitcode, 0)


def _read(url: str, entries: int, reads: Any, longest: Any, over: Any) -> None:
    cache, rng = Client(url, strict=True, timeout=10), random.Random(2)
    while not over.is_set():
        slowest = 0.0
        for _ in range(50):
            number = rng.randrange(entries // _GROUP // 2) * 2 * _GROUP + _GROUP
            start = time.perf_counter()
            check(cache.get(_key(number)), value(number))
            slowest = max(slowest, time.perf_counter() - start)
        # The first reads include connecting.
        longest.value = max(longest.value, slowest) if reads.value else 0
        reads.value += 50
