"""One node: memory for each entry, its honesty about `max_memory`, and its longest pauses."""

import gc
import random
import statistics
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks import clients, servers
from benchmarks.figures import Effort, Figure, check, key, value
from rjcache import Client
from rjcache.testing import LocalCluster

_BATCH = 100
_LONGEST_PAUSE_MS = 50
_GIVE_UP_AFTER = 600


def measure(effort: Effort) -> Iterator[Figure]:
    # A collection in this process would look like a pause in the node.
    gc.freeze()
    seconds_to_fill = yield from _life_of_a_store(effort.entries)
    yield from _mass_expiry(effort.entries, seconds_to_fill)
    for name, start, connect in (
        ("memcached", servers.memcached, clients.pymemcache),
        ("Redis", servers.redis_servers, clients.redis_py),
    ):
        with start(1) as server:
            put_many, pid = connect(server).put_many, server.pids[0]
            idle = servers.resident_bytes(pid)
            for state in ("fresh", "overwritten"):
                _fill(put_many, range(effort.entries))
                yield _per_entry(f"{name}, {state}", pid, idle, effort.entries)


def measure_limit(effort: Effort) -> Iterator[Figure]:
    """Writes several times the limit, over twice as many keys as fit."""
    limit, rng = effort.max_memory, random.Random(1)
    small, large, mixed = [100], [limit // 64], [0, 100, 100, 1000, 10_000, limit // 256]
    for name, phases in (
        ("small", [small]),
        ("large", [large]),
        ("mixed", [mixed]),
        ("small, then large, then small", [small, large, small]),
    ):
        with LocalCluster(1, max_memory=limit) as cluster, Client(cluster.url, timeout=5) as cache:
            (pid,) = servers.node_pids(cluster)
            idle = servers.resident_bytes(pid)
            for sizes in phases:
                fitting = limit // (500 + int(statistics.mean(sizes)))
                batch = min(_BATCH, max(fitting // 64, 1))
                for _ in range(max(6 // len(phases), 3) * fitting // batch):
                    numbers = [rng.randrange(2 * fitting) for _ in range(batch)]
                    cache.put_many({key(n): bytes(rng.choice(sizes)) for n in numbers}, ttl=3600)
            used = (servers.resident_bytes(pid, peak=True) - idle) / limit
            yield Figure(f"peak above idle / max_memory, {name} values", used, "x", at_most=1.2)


def _life_of_a_store(entries: int) -> Generator[Figure, None, float]:
    with LocalCluster(1, max_memory="4GiB") as cluster, _patient(cluster) as cache:
        (pid,) = servers.node_pids(cluster)
        idle, start = servers.resident_bytes(pid), time.monotonic()
        yield _pause("growing", _fill(cache.put_many, range(entries)))
        seconds_to_fill = time.monotonic() - start
        yield _per_entry("rjcache, fresh", pid, idle, entries, at_most=480)
        yield from _time_against_size(cache, entries)
        yield _pause("overwriting", _fill(cache.put_many, range(entries)))
        yield _per_entry("rjcache, overwritten", pid, idle, entries)

        def hand_off() -> None:
            cluster.add_node()
            cluster.wait_stable(_GIVE_UP_AFTER)

        start = time.monotonic()
        with ThreadPoolExecutor(1) as background:
            joined = background.submit(hand_off)
            yield _pause("handing half off", _probe(cache, entries, joined.done, expect_hits=True))
            joined.result()
        yield Figure("time to hand half off", time.monotonic() - start, "s")

        start = time.perf_counter()
        cache.clear()
        longest = max(time.perf_counter() - start, _probe(cache, entries, lambda: _is_empty(cache)))
        yield _pause("clearing", longest)
    return seconds_to_fill


def _time_against_size(large: Client, entries: int) -> Iterator[Figure]:
    """In batches, where the store and not the network takes most of the time."""
    rng = random.Random(1)
    with LocalCluster(1, max_memory="4GiB") as cluster, _patient(cluster) as small:
        _fill(small.put_many, range(entries // 10))
        for name in ("get_many", "put_many"):
            times: dict[Client, list[float]] = {small: [], large: []}
            for _ in range(min(entries // _BATCH, 300)):
                for cache, size in ((small, entries // 10), (large, entries)):
                    batch = {key(n): value(n) for n in rng.sample(range(size), _BATCH)}
                    start = time.perf_counter()
                    getattr(cache, name)(batch)
                    times[cache].append(time.perf_counter() - start)
            ratio = statistics.median(times[large]) / statistics.median(times[small])
            yield Figure(f"{name} time, all entries / a tenth", ratio, "x", at_most=1.5)


def _mass_expiry(entries: int, seconds_to_fill: float) -> Iterator[Figure]:
    with LocalCluster(1, max_memory="4GiB") as cluster, _patient(cluster) as cache:
        (pid,) = servers.node_pids(cluster)
        idle, moment = servers.resident_bytes(pid), time.monotonic() + 1.4 * seconds_to_fill + 2
        _fill(lambda batch: cache.put_many(batch, moment - time.monotonic()), range(entries))
        check(cache.status().nodes[0].items, entries)
        yield _per_entry("rjcache, fresh, with TTLs", pid, idle, entries, at_most=480)
        yield _pause("all expire at once", _probe(cache, entries, lambda: _is_empty(cache)))


def _patient(cluster: LocalCluster) -> Client:
    return Client(cluster.url, strict=True, timeout=10)


def _fill(put_many: Callable[[Mapping[str, bytes]], Any], numbers: range) -> float:
    """Returns the longest that a call took."""
    longest = 0.0
    for first in numbers[::_BATCH]:
        batch = {key(number): value(number) for number in range(first, first + _BATCH)}
        start = time.perf_counter()
        put_many(batch)
        longest = max(longest, time.perf_counter() - start)
    return longest


def _probe(
    cache: Client, entries: int, is_over: Callable[[], bool], *, expect_hits: bool = False
) -> float:
    """The longest of reads made one after another. Asking if it is over is timed with them."""
    rng, longest, deadline = random.Random(1), 0.0, time.monotonic() + _GIVE_UP_AFTER
    while time.monotonic() < deadline:
        number, start = rng.randrange(entries), time.perf_counter()
        over = number % 50 == 0 and is_over()
        found = cache.get(key(number))
        longest = max(longest, time.perf_counter() - start)
        if expect_hits:
            check(found, value(number))
        if over:
            return longest
    raise TimeoutError(f"the node had not finished after {_GIVE_UP_AFTER} s")


def _is_empty(cache: Client) -> bool:
    return not any(node.bytes for node in cache.status().nodes)


def _pause(during: str, seconds: float) -> Figure:
    return Figure(f"longest request, {during}", seconds * 1000, "ms", at_most=_LONGEST_PAUSE_MS)


def _per_entry(name: str, pid: int, idle: int, count: int, at_most: float | None = None) -> Figure:
    size = (servers.resident_bytes(pid) - idle) / count
    return Figure(f"memory an entry, {name}", size, "B", at_most=at_most)
