"""Operations a second from one Python process, on three servers of each kind."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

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
from benchmarks.rates import Case, Speed, in_tasks, in_threads, interleave, one_at_a_time, shares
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


def measure(effort: Effort) -> tuple[list[Speed], list[Figure]]:
    with contextlib.ExitStack() as stack:
        cases = list(_cases(stack))
        speeds = interleave(cases, effort)
        ratios = _ratios(speeds, _TARGETS)
        # Much of a single call is the waking of a core, and the scheduler decides whose pays that.
        singles = [c for c in cases if c.work in (GET, PUT) and c.client in (OURS, *_RIVALS)]
        pids = [pid for case in singles for pid in case.server_pids]
        for apart, place in ((False, "on one core"), (True, "on two cores")):
            with servers.pinned(pids, apart=apart):
                pinned = interleave(singles, effort)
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


def _cases(stack: contextlib.ExitStack) -> Iterator[Case]:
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
            run = functools.partial(one_at_a_time, _step(each, work), items)
            yield Case(work, each.name, each.server_pids, run, keys)

    threads = stack.enter_context(ThreadPoolExecutor(_THREADS))
    for each in (direct, pooled, redis_py):
        run = functools.partial(in_threads, threads, _step(each, GET), shares(_SMALL, _THREADS))
        yield Case(THREADED_GET, each.name, each.server_pids, run)

    runner = stack.enter_context(asyncio.Runner(loop_factory=uvloop.new_event_loop))
    async_redis: Any = redis.asyncio.RedisCluster(*masters.addresses[0])
    stack.callback(lambda: runner.run(async_redis.aclose()))
    for each, get in (
        (direct, AsyncClient(cluster.url, strict=True).get),
        (redis_py, async_redis.get),
    ):
        run = functools.partial(in_tasks, runner, get, shares(_SMALL, _TASKS))
        yield Case(ASYNC_GET, each.name, each.server_pids, run)


def _step(client: Contender, work: str) -> Callable[[Any], Any]:
    if work == PUT:
        return lambda item: client.put(item[0], item[1], TTL)
    if work == PUT_MANY:
        return lambda batch: client.put_many(batch, TTL)
    read: Callable[[Any], Any] = client.get_many if work == GET_MANY else client.get
    return lambda item: check(read(item[0]), item[1])
