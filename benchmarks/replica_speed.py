"""Rates with replicas, against none, and against a Redis that waits for its replica."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import redis
import redis.asyncio
import uvloop

from benchmarks import servers
from benchmarks.figures import TTL, Effort, Figure, check, key, value
from benchmarks.rates import Case, in_tasks, in_threads, interleave, one_at_a_time, shares
from benchmarks.replica_cluster import NODES
from rjcache import AsyncClient, Client
from rjcache.testing import LocalCluster

_CALLERS = 50
_BATCH = 100
_ITEMS = [(key(number), value(number)) for number in range(3000)]
_BATCHES = [dict(_ITEMS[start : start + _BATCH]) for start in range(0, len(_ITEMS), _BATCH)]
_WAIT = ("WAIT", 1, 1000)

ON, OFF = "replicas", "no replicas"
REDIS, REDIS_PORT = "Redis with WAIT 1", "redis-py on our port"
TASKS, THREADS = f", {_CALLERS} tasks", f", {_CALLERS} threads"
GET_MANY, PUT_MANY, NEAR_HITS = "get_many of 100", "put_many of 100", "near hits"
_PUTS = ("put", f"put{TASKS}", f"put{THREADS}")

# The work, whose rate, over whose, and the least ratio aimed for.
_RATIOS: list[tuple[str, str, str, float | None]] = [
    *[(work, ON, OFF, 0.95) for work in ("get", f"get{TASKS}", GET_MANY, NEAR_HITS)],
    *[(work, ON, REDIS, 1) for work in _PUTS],
    *[(work, REDIS_PORT, REDIS, None) for work in _PUTS],
    *[(work, ON, OFF, None) for work in (*_PUTS, PUT_MANY)],
]

_Item = tuple[str, bytes]


class _Writer(NamedTuple):
    name: str
    pids: list[int]
    put: Callable[[_Item], object]
    put_async: Callable[[_Item], Awaitable[None]]


def measure(effort: Effort) -> Iterator[Figure]:
    with contextlib.ExitStack() as stack:
        runner = stack.enter_context(asyncio.Runner(loop_factory=uvloop.new_event_loop))
        threads = stack.enter_context(ThreadPoolExecutor(_CALLERS))
        clusters = {
            name: stack.enter_context(LocalCluster(NODES, replicas=replicas))
            for name, replicas in ((ON, 1), (OFF, 0))
        }
        master = stack.enter_context(servers.redis_servers(1, has_replicas=True))
        writers = [
            *(_sdk(stack, runner, name, cluster) for name, cluster in clusters.items()),
            _redis(stack, runner, REDIS, master),
            _redis(stack, runner, REDIS_PORT, servers.redis_side(clusters[ON])),
        ]
        reads = [case for each in clusters.items() for case in _reads(stack, runner, *each)]
        writes = [case for each in writers for case in _writes(runner, threads, each)]
        writes += [_batched_writes(stack, *each) for each in clusters.items()]
        # Apart, so that no read pays for what a write has left to do.
        speeds = interleave(reads, effort) + interleave(writes, effort)
    rates = {(speed.work, speed.client): speed.keys_a_second for speed in speeds}
    for work, client, rival, target in _RATIOS:
        ratio = rates[work, client] / rates[work, rival]
        yield Figure(f"{work}: {client} / {rival}", ratio, "x", at_least=target)
    for speed in speeds:
        if speed.work == "put":
            yield Figure(f"median put: {speed.client}", speed.p50_us, "µs")


def _reads(
    stack: contextlib.ExitStack, runner: asyncio.Runner, name: str, cluster: LocalCluster
) -> Iterator[Case]:
    cache = stack.enter_context(Client(cluster.url, strict=True))
    near = stack.enter_context(Client(cluster.url, strict=True, near_cache="64MiB"))
    on_asyncio = AsyncClient(cluster.url, strict=True)
    stack.callback(lambda: runner.run(on_asyncio.close()))
    pids = servers.node_pids(cluster)
    cache.put_many(dict(_ITEMS), TTL)

    def get(item: _Item) -> None:
        check(cache.get(item[0]), item[1])

    def get_many(batch: dict[str, bytes]) -> None:
        check(cache.get_many(batch), batch)

    def get_near(batch: dict[str, bytes]) -> None:
        for each, expected in batch.items():
            check(near.get(each), expected)

    def near_hits(seconds: float) -> list[float]:
        before = near.counters.near_hits
        latencies = one_at_a_time(get_near, _BATCHES, seconds)
        check(near.counters.near_hits - before > 0.9 * _BATCH * len(latencies), True)
        return latencies

    near.get_many(dict(_ITEMS))
    yield Case("get", name, pids, functools.partial(one_at_a_time, get, _ITEMS))
    run = functools.partial(in_tasks, runner, on_asyncio.get, shares(_ITEMS, _CALLERS))
    yield Case(f"get{TASKS}", name, pids, run)
    yield Case(GET_MANY, name, pids, functools.partial(one_at_a_time, get_many, _BATCHES), _BATCH)
    yield Case(NEAR_HITS, name, pids, near_hits, _BATCH)


def _writes(runner: asyncio.Runner, threads: ThreadPoolExecutor, writer: _Writer) -> Iterator[Case]:
    name, pids, put, put_async = writer
    # Other keys than are read, since no near cache is to hold them.
    items = [(f"w{each[1:]}", stored) for each, stored in _ITEMS]
    yield Case("put", name, pids, functools.partial(one_at_a_time, put, items))
    unanswered = shares([(item, None) for item in items], _CALLERS)
    run = functools.partial(in_tasks, runner, put_async, unanswered)
    yield Case(f"put{TASKS}", name, pids, run)
    run = functools.partial(in_threads, threads, put, shares(items, _CALLERS))
    yield Case(f"put{THREADS}", name, pids, run)


def _batched_writes(stack: contextlib.ExitStack, name: str, cluster: LocalCluster) -> Case:
    cache = stack.enter_context(Client(cluster.url, strict=True, namespace="batches"))
    run = functools.partial(one_at_a_time, lambda batch: cache.put_many(batch, TTL), _BATCHES)
    return Case(PUT_MANY, name, servers.node_pids(cluster), run, _BATCH)


def _sdk(
    stack: contextlib.ExitStack, runner: asyncio.Runner, name: str, cluster: LocalCluster
) -> _Writer:
    cache = stack.enter_context(Client(cluster.url, strict=True))
    on_asyncio = AsyncClient(cluster.url, strict=True)
    stack.callback(lambda: runner.run(on_asyncio.close()))
    return _Writer(
        name,
        servers.node_pids(cluster),
        lambda item: cache.put(item[0], item[1], TTL),
        lambda item: on_asyncio.put(item[0], item[1], TTL),
    )


def _redis(
    stack: contextlib.ExitStack, runner: asyncio.Runner, name: str, server: servers.Servers
) -> _Writer:
    """Redis gets SET and WAIT in one round trip. Our port needs no WAIT, and refuses it."""
    cache: Any = stack.enter_context(redis.Redis(*server.addresses[0]))
    host, port = server.addresses[0]
    on_asyncio: Any = redis.asyncio.Redis(host=host, port=port)
    stack.callback(lambda: runner.run(on_asyncio.aclose()))

    def and_wait(client: Any, item: _Item) -> Any:
        return client.pipeline(transaction=False).set(*item, TTL).execute_command(*_WAIT).execute()

    async def set_and_wait(item: _Item) -> None:
        check(await and_wait(on_asyncio, item), [True, 1])

    async def only_set(item: _Item) -> None:
        check(await on_asyncio.set(*item, TTL), True)

    if name == REDIS_PORT:
        return _Writer(name, server.pids, lambda item: check(cache.set(*item, TTL), True), only_set)
    return _Writer(
        name, server.pids, lambda item: check(and_wait(cache, item), [True, 1]), set_and_wait
    )
