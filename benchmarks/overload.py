"""A small, full node under crowds of callers: its memory, its ring, and a healthy caller beside."""

import contextlib
import itertools
import resource
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import grpc
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from benchmarks import crowds, servers
from benchmarks.crowds import PATIENCE, Crowd, Dialect
from benchmarks.figures import Effort, Figure, check, key, pause, value
from benchmarks.waits import timing
from rjcache import Client
from rjcache._daemon.running import allow_many_files
from rjcache._net.addresses import split_address
from rjcache.testing import LocalCluster
from rjcache.v1 import cache_pb2, cache_pb2_grpc

MIB = 2**20
MAX_MEMORY = 64 * MIB
# What `--memory-limit` would give that `--max-memory` for.
CONTAINER = 100 * MIB + MAX_MEMORY * 3 // 2
LISTENERS = ["direct", "Redis", "gRPC"]
LARGE = 8 * MIB
_MEDIUM, _HEALTHY = 60_000, 100_000
_LARGE_VALUES = 5
_PIPELINE = 20
_GRPC_PIPELINES = 100
# What the docs advise adding to the container for each of thousands of busy connections.
_A_BUSY_CONNECTION = 21 * 2**10
_DEFAULT_TIMEOUT = 1.0
# Under load grpcio starts more threads. Their stacks and heaps count towards the cap on mapped
# memory, though they are not resident and a container would not count them.
_GRPC_MAPPINGS = 48 * MIB


class Outcome(NamedTuple):
    unserved: int
    peak: int
    container: int
    # Seconds, for the healthy caller's slowest get of 100 kB.
    longest_wait: float
    # Seconds, for the slowest greeting on a new connection.
    longest_greeting: float
    ring_changes: int


class Stage:
    """A crowd calls the first of two nodes, which is full, and may not grow past its container."""

    def __init__(self, cluster: LocalCluster, cache: Client, container: int) -> None:
        self._cluster, self._cache, self._container = cluster, cache, container
        self._node, self._other = cluster.node_ids
        self._pid = cluster.pid(self._node)
        self._ring = servers.ring_of(cache)
        self.dialects = _dialects(cluster, cache)

    def herd(
        self,
        listener: str,
        count: int,
        values: int = 1,
        size: int = LARGE,
        *,
        forwarded: bool = False,
    ) -> Outcome:
        dialect, keys = self.dialects[listener], self.store(values, size, forwarded=forwarded)
        requests = [[dialect.gets([each])] for each in keys]
        return self._watch(
            listener,
            count,
            lambda crowd: count - crowd.ask(requests, lambda received, _: received > size),
        )

    def batches(self, listener: str, count: int) -> Outcome:
        """Each asks for 20 values of 60 kB at once, half of them from the other node."""
        dialect = self.dialects[listener]
        assert dialect.batch is not None
        keys = self.store(10, _MEDIUM) + self.store(10, _MEDIUM, forwarded=True)
        request, size = dialect.batch(keys), len(keys) * _MEDIUM
        return self._watch(
            listener,
            count,
            lambda crowd: count - crowd.ask([[request]], lambda received, _: received > size),
        )

    def writers(self, listener: str, count: int) -> Outcome:
        dialect, (key,) = self.dialects[listener], self.store(1, LARGE)
        if dialect.put is None:
            return self._watch(listener, 0, lambda _: _put_by_grpcio(dialect.address, key, count))
        before, after = dialect.put(key, LARGE)

        def is_answered(size: int, last: bytes) -> bool:
            return size > len(dialect.welcome) if listener == "direct" else last == dialect.stored

        request = [before, bytes(LARGE), after]
        return self._watch(listener, count, lambda crowd: count - crowd.ask([request], is_answered))

    def slow_readers(
        self, listener: str, count: int, linger: Callable[[], object], values: int, size: int
    ) -> Outcome:
        """Each asks for one large value, or sends a pipeline of gets for smaller ones."""
        dialect, keys = self.dialects[listener], self.store(values, size)
        pipelines = [[key] for key in keys] if size == LARGE else [keys * (_PIPELINE // values)]
        requests = [[dialect.gets(each)] for each in pipelines]

        def never_read(crowd: Crowd) -> int:
            crowd.ask(requests)
            linger()
            return 0

        return self._watch(listener, count, never_read)

    def evictions(self) -> float:
        return servers.node_metric(self._cluster, "buffer_evictions_total")

    def store(self, count: int, size: int, *, forwarded: bool = False) -> list[bytes]:
        names = (key(number).encode() for number in itertools.count(size * 100))
        home = self._other if forwarded else self._node
        keys = [
            *itertools.islice((k for k in names if self._ring.home(b"\0" + k).id == home), count)
        ]
        # Those just put may be evicted at once from a full cache, until they have been read.
        while unstored := [each for each in keys if self._cache.get(each) is None]:
            for each in unstored:
                self._cache.put(each, value(int(each[4:]), size))
                self._cache.get(each)
        return keys

    def _watch(self, listener: str, count: int, act: Callable[[Crowd], int]) -> Outcome:
        (healthy,), epoch = self.store(1, _HEALTHY), self._cache.status().epoch
        dialect = self.dialects[listener]
        Path(f"/proc/{self._pid}/clear_refs").write_text("5")
        with (
            self._healthy_caller(listener) as get,
            timing(lambda: check(len(get(healthy)), _HEALTHY)) as waits,
            timing(partial(greet_anew, dialect)) as greetings,
            Crowd(dialect.address, count) as crowd,
        ):
            unserved = act(crowd)
        peak = servers.resident_bytes(self._pid, peak=True)
        # A node that meets the cap may lose only some connections, and never show a higher peak.
        check(self._cluster._processes.log(self._node).read_text().count("MemoryError"), 0)
        ring_changes = self._cache.status().epoch - epoch
        return Outcome(unserved, peak, self._container, max(waits), max(greetings), ring_changes)

    @contextlib.contextmanager
    def _healthy_caller(self, listener: str) -> Iterator[Callable[[bytes], Any]]:
        address = self.dialects[listener].address
        if listener == "direct":
            with Client(self._cluster.url, strict=True, timeout=PATIENCE) as cache:
                yield cache.get
        elif listener == "Redis":
            with redis.Redis(
                *split_address(address), socket_timeout=PATIENCE, retry=Retry(NoBackoff(), 0)
            ) as client:
                yield client.get
        else:
            with grpc.insecure_channel(address) as channel:
                stub = cache_pb2_grpc.CacheStub(channel)
                yield lambda key: stub.Get(cache_pb2.GetRequest(key=key), PATIENCE).value


@contextlib.contextmanager
def stage(listener: str, busy_connections: int = 0) -> Iterator[Stage]:
    allow_many_files()
    container = CONTAINER + busy_connections * _A_BUSY_CONNECTION
    with (
        LocalCluster(2, max_memory=MAX_MEMORY) as cluster,
        Client(cluster.url, strict=True, timeout=PATIENCE) as cache,
    ):
        pid = cluster.pid(cluster.node_ids[0])
        # The limit counts what is mapped and never touched, such as the stacks of threads.
        status = Path(f"/proc/{pid}/status").read_text()
        mapped = int(status.partition("VmData:")[2].split()[0]) * 1024
        cap = mapped - servers.resident_bytes(pid) + container
        cap += _GRPC_MAPPINGS if listener == "gRPC" else 0
        resource.prlimit(pid, resource.RLIMIT_DATA, (cap, cap))
        for first in range(0, 3 * MAX_MEMORY // 10_000, 100):
            cache.put_many({key(number): bytes(10_000) for number in range(first, first + 100)})
        view = cache._operations._router.view
        servers.wait_for(lambda: cache.get_many(["any"]) == {} and view.loads.crowded, "full nodes")
        yield Stage(cluster, cache, container)


class Greeting(NamedTuple):
    unserved: int
    cpu_seconds: float
    ring_changes: int


def greet(listener: str, count: int) -> Greeting:
    """All connect, and then all greet, on a new node."""
    allow_many_files()
    with LocalCluster(1) as cluster, Client(cluster.url, timeout=PATIENCE) as cache:
        pids, epoch = servers.node_pids(cluster), cache.status().epoch
        cache.get("any")
        dialect = _dialects(cluster, cache)[listener]
        before = servers.cpu_seconds(pids)
        with Crowd(dialect.address, count) as crowd:
            served = _greet_with(crowd, dialect)
            spent = servers.cpu_seconds(pids) - before
        return Greeting(count - served, spent, cache.status().epoch - epoch)


def greet_anew(dialect: Dialect) -> None:
    with Crowd(dialect.address, 1) as caller:
        check(_greet_with(caller, dialect), 1)


def _greet_with(crowd: Crowd, dialect: Dialect) -> int:
    return crowd.ask([[dialect.greeting]], lambda _, last: dialect.welcome in last)


def measure(effort: Effort) -> Iterator[Figure]:
    yield from _greetings(effort.connections)
    yield from _crowds(effort)
    yield from _long_commands(effort)


def _greetings(count: int) -> Iterator[Figure]:
    for listener in LISTENERS:
        few, many = greet(listener, count // 10), greet(listener, count)
        work = f"{count:,} {listener} connections that greet at once"
        yield Figure(f"changes of ring, {work}", many.ring_changes, "", at_most=0)
        yield Figure(f"not answered, {work}", many.unserved, "", at_most=0)
        yield Figure(f"node CPU for each, {work}", many.cpu_seconds / count * 1e6, "µs")
        growth = many.cpu_seconds / few.cpu_seconds / 10
        yield Figure(
            f"that over the CPU for each of a tenth as many, {listener}", growth, "x", at_most=1.5
        )


def _crowds(effort: Effort) -> Iterator[Figure]:
    herd, many = effort.herd, effort.connections // 2
    linger = partial(time.sleep, effort.steady_seconds * 2 / 3)
    for listener in LISTENERS:
        with stage(listener) as node:
            outcomes = {
                f"{herd} get one 8 MiB value": node.herd(listener, herd),
                f"{herd} get five such values": node.herd(listener, herd, _LARGE_VALUES),
            }
            if listener != "direct":
                outcome = node.herd(listener, herd, forwarded=True)
                outcomes[f"{herd} get one from another node"] = outcome
                outcomes[f"{herd} get a batch of 20 times 60 kB"] = node.batches(listener, herd)
            outcomes[f"{herd} put 8 MiB"] = node.writers(listener, herd)
            outcome = node.slow_readers(listener, herd, linger, _LARGE_VALUES, LARGE)
            outcomes[f"{herd} do not read 8 MiB"] = outcome
        # Past its limit on calls in flight, gRPC refuses everyone's.
        count = min(many, _GRPC_PIPELINES) if listener == "gRPC" else many
        # Replies share a copy of one value, and must wait for room for many.
        for values, what in ((1, "20 times 60 kB"), (_PIPELINE, "20 such values")):
            with stage(listener, count) as node:
                outcome = node.slow_readers(listener, count, linger, values, _MEDIUM)
                outcomes[f"{count:,} do not read {what}"] = outcome
        for name, outcome in outcomes.items():
            work = f"{listener}: {name}"
            peak, container = outcome.peak / MIB, outcome.container // MIB
            yield Figure(f"peak memory, {work}", peak, "MiB", at_most=container)
            for who, wait in (
                ("a healthy caller", outcome.longest_wait),
                ("a new connection", outcome.longest_greeting),
            ):
                yield Figure(f"{who}'s longest wait, {work}", wait, "s", at_most=_DEFAULT_TIMEOUT)
        unserved = sum(outcome.unserved for outcome in outcomes.values())
        yield Figure(f"not served in those herds, {listener}", unserved, "", at_most=0)
        changes = sum(outcome.ring_changes for outcome in outcomes.values())
        yield Figure(f"changes of ring under those crowds, {listener}", changes, "", at_most=0)


def _long_commands(effort: Effort) -> Iterator[Figure]:
    with (
        LocalCluster(1, max_memory="1GiB") as cluster,
        Client(cluster.url, strict=True, timeout=PATIENCE) as cache,
    ):
        for first in range(0, effort.entries, 1000):
            cache.put_many({key(number): b"v" for number in range(first, first + 1000)})
        (pid,), address = servers.node_pids(cluster), cluster._redis_address(cluster.node_ids[0])
        keys = [key(number).encode() for number in range(min(effort.entries, 260_000))]
        pairs = [word for each in keys[: len(keys) // 2] for word in (each, b"v")]
        listed = effort.entries * len(b"$20\r\n%b\r\n" % keys[0])
        for words, least in (
            ([b"KEYS", b"*"], listed),
            ([b"MGET", *keys], len(keys) * len(b"$1\r\nv\r\n")),
            ([b"EXISTS", *keys], 0),
            ([b"MSET", *pairs], 0),
            ([b"DEL", *keys], 0),
        ):
            name, idle = words[0].decode(), servers.resident_bytes(pid)
            parts = [b"*%d\r\n" % len(words), *(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)]
            command = b"".join(parts)
            Path(f"/proc/{pid}/clear_refs").write_text("5")
            with Crowd(address, 1) as crowd, timing(lambda: cache.get("other")) as waits:
                served = crowd.ask([[command]], partial(_is_whole_reply, least))
            check(served, 1)
            yield pause(f"beside a long {name}", max(waits))
            if name == "KEYS":
                grown = servers.resident_bytes(pid, peak=True) - idle
                yield Figure("memory for KEYS, over the size of its reply", grown / listed, "x")


def _put_by_grpcio(address: str, key: bytes, count: int) -> int:
    """On a connection each, since bare sockets keep no flow control. Returns how many failed."""
    request = cache_pb2.PutRequest(key=key, value=bytes(LARGE)).SerializeToString()
    with contextlib.ExitStack() as stack:
        puts: list[grpc.UnaryUnaryMultiCallable[bytes, bytes]] = []
        for _ in range(count):
            channel = grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])
            puts.append(stack.enter_context(channel).unary_unary("/rjcache.v1.Cache/Put"))
        calls = [put.future(request, PATIENCE) for put in puts]
        return sum(call.exception() is not None for call in calls)


def _is_whole_reply(least: int, size: int, last: bytes) -> bool:
    return size > least and not last.startswith(b"-")


def _dialects(cluster: LocalCluster, cache: Client) -> dict[str, Dialect]:
    """For the first node's listeners."""
    ring, node = servers.ring_of(cache), cluster.node_ids[0]
    member = next(each for each in ring.members if each.id == node)
    return {
        "direct": crowds.direct(ring, member, cache._operations._router.view.loads.version),
        "Redis": crowds.redis(cluster._redis_address(node)),
        "gRPC": crowds.grpc(member.grpc_address),
    }
