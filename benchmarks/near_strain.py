"""Near caches at their worst for a home: very many records, very many clients, a slow reader."""

import contextlib
import ctypes
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.synchronize import Event

from benchmarks import servers
from benchmarks.figures import TTL, Effort, Figure, check, pause
from rjcache import Client
from rjcache._core.cluster.ring import Ring
from rjcache._core.keys import prefix_for
from rjcache._core.routing.requests import new_request
from rjcache._net import clocks
from rjcache._net.access import Access
from rjcache._net.connection import Connection
from rjcache._net.framing import frame
from rjcache.testing import LocalCluster
from rjcache.v1 import node_pb2 as pb

# About as many as a home has room for.
_RECORDS = 190_000
_BATCH = 1000
_SHARED_KEYS = 100
_WRITES_A_SECOND = 100
_STUCK_MICROSECONDS = 200_000
_PATIENCE = 30
# Longer than a near lease, and than a home takes to sort new records.
_REST = 0.6


def measure(effort: Effort) -> list[Figure]:
    return [*_many_records(effort), *_many_clients(effort), *_slow_reader(effort)]


def _many_records(effort: Effort) -> Iterator[Figure]:
    keys = [f"k:{number}" for number in range(min(_RECORDS, effort.entries))]
    with (
        LocalCluster(1, max_memory="1GiB") as cluster,
        Client(cluster.url, strict=True, timeout=_PATIENCE) as cache,
    ):

        def delete_nothing() -> float:
            return statistics.median(
                _seconds(lambda: cache.delete_prefix("absent")) for _ in range(2 * effort.rounds)
            )

        _put(cache, keys)
        without = delete_nothing()
        with _recorded(cluster, keys):
            name = f"delete_prefix of nothing, with {len(keys):,} near records / with none"
            yield Figure(name, delete_nothing() / without, "x", at_most=2)
            longest = _longest_request(cluster, cache.clear)
            yield pause(f"during a clear of {len(keys):,} near records", longest)
        _put(cache, keys)
        # A join has a pause of its own, to take up the ring.
        without = _longest_request(cluster, cluster.add_node)
        cluster.drain(cluster.node_ids[-1])
        with _recorded(cluster, keys):
            name = f"longest request during a join, with {len(keys):,} near records / with none"
            yield Figure(name, _longest_request(cluster, cluster.add_node) / without, "x")


def _put(cache: Client, keys: Sequence[str]) -> None:
    for first in range(0, len(keys), _BATCH):
        cache.put_many(dict.fromkeys(keys[first : first + _BATCH], b"value"), TTL)


@contextlib.contextmanager
def _recorded(cluster: LocalCluster, keys: Sequence[str]) -> Iterator[None]:
    """A home is not told what a near cache evicts, so a small one leaves a record of every key."""
    with Client(cluster.url, strict=True, timeout=_PATIENCE, near_cache="1MiB") as near:

        def read_all() -> bool:
            for first in range(0, len(keys), _BATCH):
                near.get_many(keys[first : first + _BATCH])
            return servers.node_metric(cluster, "near_keys") == len(keys)

        # A key that has to be asked for again brings no copy.
        servers.wait_for(read_all, "a record of every key")
        time.sleep(_REST)
        yield


def _longest_request(cluster: LocalCluster, change: Callable[[], object]) -> float:
    """Of those to the first node, from the start of the change until the node is at rest."""

    def change_and_rest() -> None:
        change()
        time.sleep(_REST)

    with _by_hand(cluster) as ask, ThreadPoolExecutor(1) as pool:
        changed, longest = pool.submit(change_and_rest), 0.0
        while not changed.done():
            longest = max(longest, _seconds(lambda: ask(pb.Request())))
            time.sleep(0.001)
        changed.result()
    return longest


def _many_clients(effort: Effort) -> Iterator[Figure]:
    many = effort.members
    few = many // 10
    cost = {count: _cpu_to_put_held_keys(count) for count in (few, many)}
    name = f"node's CPU to put {_SHARED_KEYS} keys that {many:,} idle near caches hold"
    yield Figure(name, cost[many] * 1000, "ms")
    yield Figure(f"{name} / that {few:,} hold", cost[many] / cost[few], "x", at_most=many / few)


def _cpu_to_put_held_keys(clients: int) -> float:
    names = [f"shared:{number}" for number in range(_SHARED_KEYS)]
    keys = [prefix_for(b"") + name.encode() for name in names]
    with (
        LocalCluster(1, max_memory="256MiB") as cluster,
        Client(cluster.url, strict=True, timeout=_PATIENCE) as cache,
        _by_hand(cluster) as ask,
    ):
        _put(cache, names)
        ring = Ring.decode(ask(pb.Request()).view.ring)
        for client in range(1, clients + 1):
            request = new_request(pb.OP_GET_NEAR, ring.members[0].incarnation, ring.id, 0, 1.0)
            request.client = client
            request.heard = ask(request).recalls.position
            request.keys.extend(keys)
            check(sum(map(bool, ask(request).ttls)), len(keys))
        time.sleep(_REST)
        pids = servers.node_pids(cluster)
        before = servers.cpu_seconds(pids)
        for name in names:
            cache.put(name, b"new")
        return servers.cpu_seconds(pids) - before


@contextlib.contextmanager
def _by_hand(cluster: LocalCluster) -> Iterator[Callable[[pb.Request], pb.Reply]]:
    """Asks the first node. One connection can then stand in for any number of near caches."""
    address = cluster.url.partition("://")[2].split(",")[0]
    connection = Connection(address, Access(), clocks.now() + _PATIENCE)

    def ask(request: pb.Request) -> pb.Reply:
        connection.socket.sendall(frame(request.SerializeToString()))
        return pb.Reply.FromString(bytes(connection.read_on(b"", clocks.now() + _PATIENCE)))

    with connection.socket:
        yield ask


def _slow_reader(effort: Effort) -> Iterator[Figure]:
    def rate(seconds: float) -> float:
        start, count = time.monotonic(), 0
        while (elapsed := time.monotonic() - start) < seconds:
            writer.incr("counter")
            count += 1
            time.sleep(1 / _WRITES_A_SECOND)
        return count / elapsed

    context = multiprocessing.get_context("spawn")
    with LocalCluster(1) as cluster, Client(cluster.url, strict=True) as writer:
        writer.put("counter", 0)
        alone, has_read = rate(effort.steady_seconds / 5), context.Event()
        reader = context.Process(target=_read_slowly, args=(cluster.url, has_read), daemon=True)
        reader.start()
        try:
            servers.wait_for(has_read.is_set, "the reader")
            beside = rate(2 * effort.steady_seconds)
        finally:
            reader.terminate()
            reader.join()
    name = "incr rate, beside a near cache that holds the GIL for 200 ms at a time / alone"
    yield Figure(name, beside / alone, "x", at_least=0.9)


def _read_slowly(url: str, has_read: Event) -> None:
    # A call through `PyDLL` keeps the interpreter's lock.
    cache, libc = Client(url, strict=True, near_cache="1MiB"), ctypes.PyDLL(None)
    while True:
        cache.get("counter")
        has_read.set()
        libc.usleep(_STUCK_MICROSECONDS)


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
