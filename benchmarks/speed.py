"""Operations a second from one Python process, on three servers of each kind."""

import asyncio
import contextlib
import functools
import itertools
import statistics
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import redis.asyncio
import uvloop

from benchmarks import clients, servers
from benchmarks.clients import (
    OURS,
    OURS_CACHETOOLS,
    OURS_GRPC,
    PYLIBMC,
    PYMEMCACHE,
    REDIS,
    Contender,
)
from benchmarks.figures import TTL, Effort, Figure, check, key, value
from rjcache import AsyncClient
from rjcache.testing import LocalCluster

_BATCH = 100
_TASKS = 64
_THREADS = 16
_SMALL = [(key(number), value(number)) for number in range(3000)]
_LARGE = [(key(10**6 + number), value(number, 10**6)) for number in range(12)]
_BATCHES = [dict(_SMALL[start : start + _BATCH]) for start in range(0, len(_SMALL), _BATCH)]
_BATCHES_TO_READ = [(list(batch), list(batch.values())) for batch in _BATCHES]

GET, PUT, GET_MANY, PUT_MANY = "get", "put", "get_many of 100", "put_many of 100"
ASYNC_GET, LARGE_GET, THREADED_GET = "get, 64 tasks", "get of 1 MB", "get, 16 threads"

# The work, ours, its rivals (the fastest counts), and the least ratio aimed for.
_Ratio = tuple[str, str, list[str], float | None]
_TARGETS: list[_Ratio] = [
    (GET, OURS, [PYLIBMC], 0.7),
    (PUT, OURS, [PYLIBMC], 0.7),
    (GET, OURS, [PYMEMCACHE], 1.4),
    (PUT, OURS, [PYMEMCACHE], 1.4),
    (GET, OURS, [REDIS], 1.7),
    (PUT, OURS, [REDIS], 1.7),
    # The floor: a client in C, and a server in C.
    (GET, PYLIBMC, [PYMEMCACHE], None),
    (PUT, PYLIBMC, [PYMEMCACHE], None),
    (GET_MANY, OURS, [PYLIBMC], 0.6),
    (GET_MANY, OURS, [PYMEMCACHE, REDIS], 2.0),
    (PUT_MANY, OURS, [PYMEMCACHE, REDIS], 2.0),
    (ASYNC_GET, OURS, [REDIS], 5.0),
    (LARGE_GET, OURS, [REDIS], 0.8),
    *[
        (work, ours, [OURS], None)
        for ours in (OURS_GRPC, OURS_CACHETOOLS)
        for work in (GET, PUT, GET_MANY, PUT_MANY)
    ],
]
_RIVALS = (PYLIBMC, PYMEMCACHE, REDIS)
_PINNED: list[_Ratio] = [(work, OURS, [rival], None) for rival in _RIVALS for work in (GET, PUT)]


class _Case(NamedTuple):
    work: str
    client: str
    server_pids: Sequence[int]
    # Works for this many seconds, and returns each call's latency.
    run: Callable[[float], list[float]]
    keys_a_call: int = 1


@dataclass(frozen=True)
class Speed:
    work: str
    client: str
    keys_a_second: float
    p50_us: float
    p99_us: float
    server_cpu_us_a_key: float


def measure(effort: Effort) -> tuple[list[Speed], list[Figure]]:
    with contextlib.ExitStack() as stack:
        cases = list(_cases(stack))
        speeds = _interleave(cases, effort)
        ratios = _ratios(speeds, _TARGETS)
        # Much of a single call is the waking of a core, and the scheduler decides whose pays that.
        singles = [c for c in cases if c.work in (GET, PUT) and c.client in (OURS, *_RIVALS)]
        pids = [pid for case in singles for pid in case.server_pids]
        for apart, place in ((False, "on one core"), (True, "on two cores")):
            with servers.pinned(pids, apart=apart):
                pinned = _interleave(singles, effort)
            ratios += [replace(f, name=f"{f.name}, {place}") for f in _ratios(pinned, _PINNED)]
    return speeds, ratios


def _ratios(speeds: Sequence[Speed], wanted: Sequence[_Ratio]) -> list[Figure]:
    rates = {(speed.work, speed.client): speed.keys_a_second for speed in speeds}
    ratios = []
    for work, client, rivals, target in wanted:
        if not {(work, client), (work, rivals[0])} <= rates.keys():
            continue
        rate, rival = max((rates[work, rival], rival) for rival in rivals)
        name = f"{work}: {client} / {rival}"
        ratios.append(Figure(name, rates[work, client] / rate, "x", at_least=target))
    return ratios


def _cases(stack: contextlib.ExitStack) -> Iterator[_Case]:
    memcached = stack.enter_context(servers.memcached(3))
    masters = stack.enter_context(servers.redis_servers(3))
    cluster = stack.enter_context(LocalCluster(3))
    pids = servers.node_pids(cluster)
    direct, redis_py = clients.ours(cluster.url, pids), clients.redis_py(masters)
    rivals = [clients.pymemcache(memcached), redis_py, clients.pylibmc(memcached)]
    uncompiled = stack.enter_context(LocalCluster(3, store="cachetools"))
    everyone = [
        direct,
        clients.ours(cluster.grpc_url, pids, OURS_GRPC),
        clients.ours(uncompiled.url, servers.node_pids(uncompiled), OURS_CACHETOOLS),
        *filter(None, rivals),
    ]
    pooled = clients.pymemcache(memcached, threads=True)

    for each in everyone:
        each.put_many(dict(_SMALL + _LARGE), TTL)
    for work, items, keys in (
        (GET, _SMALL, 1),
        (PUT, _SMALL, 1),
        (GET_MANY, _BATCHES_TO_READ, _BATCH),
        (PUT_MANY, _BATCHES, _BATCH),
        (LARGE_GET, _LARGE, 1),
    ):
        for each in everyone:
            run = functools.partial(_one_at_a_time, _step(each, work), items)
            yield _Case(work, each.name, each.server_pids, run, keys)

    threads = stack.enter_context(ThreadPoolExecutor(_THREADS))
    for each in (direct, pooled, redis_py):
        run = functools.partial(_in_threads, threads, _step(each, GET))
        yield _Case(THREADED_GET, each.name, each.server_pids, run)

    runner = stack.enter_context(asyncio.Runner(loop_factory=uvloop.new_event_loop))
    async_redis: Any = redis.asyncio.RedisCluster(*masters.addresses[0])
    stack.callback(lambda: runner.run(async_redis.aclose()))
    for each, get in (
        (direct, AsyncClient(cluster.url, strict=True).get),
        (redis_py, async_redis.get),
    ):
        run = functools.partial(_in_tasks, runner, get)
        yield _Case(ASYNC_GET, each.name, each.server_pids, run)


def _step(client: Contender, work: str) -> Callable[[Any], Any]:
    if work == PUT:
        return lambda item: client.put(item[0], item[1], TTL)
    if work == PUT_MANY:
        return lambda batch: client.put_many(batch, TTL)
    read: Callable[[Any], Any] = client.get_many if work == GET_MANY else client.get
    return lambda item: check(read(item[0]), item[1])


def _one_at_a_time(step: Callable[[Any], Any], items: Sequence[Any], seconds: float) -> list[float]:
    marks = [perf_counter()]
    for item in itertools.cycle(items):
        step(item)
        marks.append(perf_counter())
        if marks[-1] - marks[0] > seconds:
            break
    return [end - start for start, end in itertools.pairwise(marks)]


def _in_threads(
    threads: ThreadPoolExecutor, step: Callable[[Any], Any], seconds: float
) -> list[float]:
    shares = [_SMALL[number::_THREADS] for number in range(_THREADS)]
    running = [threads.submit(_one_at_a_time, step, share, seconds) for share in shares]
    return [latency for thread in running for latency in thread.result()]


def _in_tasks(
    runner: asyncio.Runner, get: Callable[[str], Awaitable[Any]], seconds: float
) -> list[float]:
    latencies: list[float] = []

    async def read(share: Sequence[tuple[str, bytes]], end: float) -> None:
        then = perf_counter()
        for name, expected in itertools.cycle(share):
            check(await get(name), expected)
            now = perf_counter()
            latencies.append(now - then)
            if (then := now) > end:
                return

    async def read_in_all() -> None:
        end = perf_counter() + seconds
        await asyncio.gather(*(read(_SMALL[number::_TASKS], end) for number in range(_TASKS)))

    runner.run(read_in_all())
    return latencies


def _interleave(cases: Sequence[_Case], effort: Effort) -> list[Speed]:
    """Every round runs every case, so that a slow spell of the machine falls on all alike."""
    rates: list[list[float]] = [[] for _ in cases]
    latencies: list[list[float]] = [[] for _ in cases]
    cpu = [0.0] * len(cases)
    for case in cases:
        case.run(effort.seconds_a_round / 2)
    for _ in range(effort.rounds):
        for index, case in enumerate(cases):
            cpu_before, start = servers.cpu_seconds(case.server_pids), perf_counter()
            calls = case.run(effort.seconds_a_round)
            rates[index].append(len(calls) * case.keys_a_call / (perf_counter() - start))
            cpu[index] += servers.cpu_seconds(case.server_pids) - cpu_before
            latencies[index] += calls
    return [
        Speed(
            case.work,
            case.client,
            keys_a_second=statistics.median(rates[index]),
            p50_us=statistics.median(latencies[index]) * 1e6,
            p99_us=sorted(latencies[index])[len(latencies[index]) * 99 // 100] * 1e6,
            server_cpu_us_a_key=cpu[index] / len(latencies[index]) / case.keys_a_call * 1e6,
        )
        for index, case in enumerate(cases)
    ]
