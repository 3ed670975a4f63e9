"""One node: memory for each entry, its longest pauses, and the speed of a hand-off."""

import gc
import random
import statistics
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks import clients, servers
from benchmarks.figures import TTL, Effort, Figure, check, key, pause, value
from rjcache import Client
from rjcache.testing import LocalCluster

_BATCH = 100
_GIVE_UP_AFTER = 600
_MOST_BYTES_AN_ENTRY = 190

_PutMany = Callable[[Mapping[str, bytes], int], Any]


def measure(effort: Effort) -> Iterator[Figure]:
    # A collection in this process would look like a pause in the node.
    gc.freeze()
    seconds_to_fill = yield from _life_of_a_store(effort.entries, 10 * effort.entries)
    yield from _mass_expiry(10 * effort.entries, seconds_to_fill)
    with _roomy_node("cachetools") as cluster, _patient(cluster) as cache:
        yield _filled(
            "rjcache, cachetools store", cache.put_many, servers.node_pids(cluster)[0], effort
        )
    with servers.memcached(1) as server:
        yield _filled("memcached", clients.pymemcache(server).put_many, server.pids[0], effort)
    with servers.redis_servers(1) as server:
        yield _filled("Redis", clients.redis_py(server).put_many, server.pids[0], effort)


def measure_hand_off(effort: Effort) -> Iterator[Figure]:
    """From starting a second node until both have settled, while one caller keeps reading."""
    gc.freeze()
    seconds = {}
    for name, python in (("now", None), ("first release", effort.released_python)):
        if name == "now" or python:
            with _roomy_node(python=python) as cluster, _patient(cluster) as cache:
                fill(cache.put_many, range(effort.entries))
                seconds[name], longest = _hand_half_off(cluster, cache, effort.entries)
            yield Figure(f"time to hand off half of {effort.entries:,}, {name}", seconds[name], "s")
            if not python:
                yield pause(f"handing off half of {effort.entries:,}", longest)
    if effort.released_python:
        speed = seconds["first release"] / seconds["now"]
        yield Figure("speed of that hand-off, now / first release", speed, "x", at_least=5)


def _life_of_a_store(few: int, entries: int) -> Generator[Figure, None, float]:
    with _roomy_node() as cluster, _patient(cluster) as cache:
        (pid,) = servers.node_pids(cluster)
        idle, start = servers.resident_bytes(pid), time.monotonic()
        longest = fill(cache.put_many, range(few))
        yield _per_entry(f"rjcache, at {few:,}", pid, idle, few, _MOST_BYTES_AN_ENTRY)
        longest = max(longest, fill(cache.put_many, range(few, entries)))
        seconds_to_fill = time.monotonic() - start
        yield pause(f"growing to {entries:,}", longest)
        yield _per_entry(f"rjcache, at {entries:,}", pid, idle, entries, _MOST_BYTES_AN_ENTRY)
        yield from _time_against_size(cache, entries)
        # The machine's own pauses, which are in the other figures too.
        quiet_until = time.monotonic() + seconds_to_fill / 2
        longest = _probe(cache, entries, lambda: time.monotonic() > quiet_until, expect_hits=True)
        yield Figure("longest request, with nothing else going on", longest * 1000, "ms")

        # A value of another size cannot take the old one's place, and so leaves a hole.
        longest = max(fill(cache.put_many, range(0, entries, 2), size) for size in (120, 100))
        yield pause("compacting", longest)
        yield _per_entry("rjcache, after that", pid, idle, entries)
        yield pause(f"handing off half of {entries:,}", _hand_half_off(cluster, cache, entries)[1])

        start = time.perf_counter()
        cache.clear()
        longest = max(time.perf_counter() - start, _probe(cache, entries, lambda: _is_empty(cache)))
        yield pause("clearing", longest)
    return seconds_to_fill


def _hand_half_off(cluster: LocalCluster, cache: Client, entries: int) -> tuple[float, float]:
    """How long it took, and the longest read meanwhile."""

    def join() -> float:
        start = time.monotonic()
        cluster.add_node()
        cluster.wait_stable(_GIVE_UP_AFTER)
        return time.monotonic() - start

    with ThreadPoolExecutor(1) as background:
        joined = background.submit(join)
        longest = _probe(cache, entries, joined.done, expect_hits=True)
        seconds = joined.result()
    check(sum(node.items for node in cache.status().nodes), entries)
    return seconds, longest


def _time_against_size(large: Client, entries: int) -> Iterator[Figure]:
    """In batches, where the store and not the network takes most of the time."""
    rng = random.Random(1)
    with _roomy_node() as cluster, _patient(cluster) as small:
        fill(small.put_many, range(entries // 10))
        for name, arguments in (("get_many", ()), ("put_many", (TTL,))):
            times: dict[Client, list[float]] = {small: [], large: []}
            for _ in range(min(entries // _BATCH, 300)):
                for cache, size in ((small, entries // 10), (large, entries)):
                    batch = {key(n): value(n) for n in rng.sample(range(size), _BATCH)}
                    start = time.perf_counter()
                    getattr(cache, name)(batch, *arguments)
                    times[cache].append(time.perf_counter() - start)
            ratio = statistics.median(times[large]) / statistics.median(times[small])
            yield Figure(f"{name} time, all entries / a tenth", ratio, "x", at_most=1.5)


def _mass_expiry(entries: int, seconds_to_fill: float) -> Iterator[Figure]:
    with _roomy_node() as cluster, _patient(cluster) as cache:
        (pid,) = servers.node_pids(cluster)
        idle, moment = servers.resident_bytes(pid), time.monotonic() + 1.6 * seconds_to_fill + 2
        fill(lambda batch, _: cache.put_many(batch, moment - time.monotonic()), range(entries))
        check(cache.status().nodes[0].items, entries)
        time.sleep(max(moment - time.monotonic() - 1, 0))
        # The probe asks for few of the keys, and a read frees nothing.
        yield pause("all expire at once", _probe(cache, entries, lambda: _is_empty(cache)))
        time.sleep(1)
        yield _per_entry("rjcache, a second after they expired", pid, idle, entries)


def _roomy_node(store: str = "auto", python: str | None = None) -> LocalCluster:
    cluster = LocalCluster(1, max_memory="4GiB", store=store)
    cluster._python = python or cluster._python
    return cluster


def _patient(cluster: LocalCluster) -> Client:
    return Client(cluster.url, strict=True, timeout=10)


def fill(put_many: _PutMany, numbers: range, size: int = 100) -> float:
    """Returns the longest that a call took."""
    longest = 0.0
    for first in range(0, len(numbers), _BATCH):
        batch = {key(number): value(number, size) for number in numbers[first : first + _BATCH]}
        start = time.perf_counter()
        put_many(batch, TTL)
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


def _filled(name: str, put_many: _PutMany, pid: int, effort: Effort) -> Figure:
    idle = servers.resident_bytes(pid)
    fill(put_many, range(effort.entries))
    return _per_entry(f"{name}, at {effort.entries:,}", pid, idle, effort.entries)


def _per_entry(name: str, pid: int, idle: int, count: int, at_most: float | None = None) -> Figure:
    size = (servers.resident_bytes(pid) - idle) / count
    return Figure(f"memory an entry, {name}", size, "B", at_most=at_most)
