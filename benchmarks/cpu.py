"""What a busy server spends on a key: one node beside one memcached thread, at 50 connections.

No client library is in the way. Requests are built beforehand, and each connection sends its next
as soon as it has its reply. The server has one core to itself, and this process another.
"""

import contextlib
import itertools
import socket
import statistics
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import NamedTuple

from benchmarks import servers
from benchmarks.figures import TTL, Effort, Figure, check, key, value
from rjcache import Client
from rjcache._core.cluster.ring import Ring
from rjcache._core.routing import plain_messages
from rjcache._net.access import Access
from rjcache._net.addresses import split_address
from rjcache._net.framing import LENGTH_SIZE, frame
from rjcache.testing import LocalCluster
from rjcache.v1 import node_pb2 as pb

_CONNECTIONS = 50
_KEYS = 10_000
_BATCH = 100
# A round in which a node deferred keys is taken again.
_TRIES = 5
# Several times as many keys as this holds go round, so that every put evicts.
_SMALL_MEMORY = 4 * 2**20
_EVICTING_KEYS = 100_000

GET, PUT, GETS, PUTS = "a get", "a put", "a key in gets of 100", "a key in puts of 100"
_TARGETS = {GET: 1.2, PUT: 1.2, GETS: 1.0, PUTS: 1.0}
_STORED = pb.Reply(stored=True)

# A request, and the reply that it must get.
_Exchange = tuple[bytes, bytes]


class _Server(NamedTuple):
    pid: int
    sockets: Sequence[socket.socket]
    # Each takes the numbers of a request's keys.
    get: Callable[[range], _Exchange]
    put: Callable[[range], _Exchange]


class _Case:
    def __init__(self, server: _Server, work: str, keys: int = _KEYS) -> None:
        self._server = server
        self._batch = batch = _BATCH if work in (GETS, PUTS) else 1
        build = server.get if work in (GET, GETS) else server.put
        self._exchanges = itertools.cycle(
            [build(range(first, first + batch)) for first in range(0, keys, batch)]
        )
        self.microseconds: list[float] = []
        self.busy: list[float] = []

    def run(self, seconds: float) -> None:
        for _ in range(_TRIES):
            start, before = perf_counter(), servers.cpu_seconds([self._server.pid])
            if requests := _replay(self._server.sockets, self._exchanges, start + seconds):
                break
        else:
            raise AssertionError(f"the node deferred keys in {_TRIES} rounds in a row")
        cpu = servers.cpu_seconds([self._server.pid]) - before
        self.microseconds.append(cpu / requests / self._batch * 1e6)
        self.busy.append(cpu / (perf_counter() - start))


def measure(effort: Effort) -> Iterator[Figure]:
    with contextlib.ExitStack() as stack:
        theirs, ours = _memcached(stack), _node(stack, LocalCluster(1))
        slower = _node(stack, LocalCluster(1, store="cachetools"))
        full = _node(stack, LocalCluster(1, max_memory=_SMALL_MEMORY), fill=True)
        cases = {
            (work, name): _Case(server, work)
            for work in _TARGETS
            for name, server in (("memcached", theirs), ("rjcache", ours), ("cachetools", slower))
        }
        cases[PUT, "evicting"] = _Case(full, PUT, _EVICTING_KEYS)
        pids = [each.pid for each in (theirs, ours, slower, full)]
        stack.enter_context(servers.pinned(pids, apart=True))
        for _ in range(effort.rounds):
            for case in cases.values():
                case.run(2 * effort.seconds_a_round)
    for (work, name), case in cases.items():
        label = {"cachetools": "rjcache, cachetools store", "evicting": "rjcache, evicting"}
        what = f"{work}: {label.get(name, name)}"
        yield Figure(f"CPU for {what}", statistics.median(case.microseconds), "us")
        yield Figure(f"server busy, {what}", 100 * statistics.median(case.busy), "%")
        if name != "memcached":
            pairs = zip(case.microseconds, cases[work, "memcached"].microseconds, strict=True)
            ratio = statistics.median(mine / other for mine, other in pairs)
            target = _TARGETS[work] if name == "rjcache" else None
            yield Figure(f"CPU for {what} / memcached", ratio, "x", at_most=target)


def _replay(sockets: Sequence[socket.socket], exchanges: Iterator[_Exchange], end: float) -> int:
    """Returns how many requests were answered, or 0 if one was answered only in part."""
    due, count, is_whole = [], len(sockets), True
    for each, (request, reply) in zip(sockets, exchanges, strict=False):
        each.sendall(request)
        due.append(reply)
    while perf_counter() < end:
        for at, each in enumerate(sockets):
            if (found := each.recv(len(due[at]), socket.MSG_WAITALL)) != due[at]:
                is_whole = False
                _check_deferred(each, found, due[at])
            request, due[at] = next(exchanges)
            each.send(request)
        count += len(sockets)
    for each, reply in zip(sockets, due, strict=True):
        if (found := each.recv(len(reply), socket.MSG_WAITALL)) != reply:
            is_whole = False
            _check_deferred(each, found, reply)
    return count if is_whole else 0


def _check_deferred(connection: socket.socket, start: bytes, expected: bytes) -> None:
    """A node that its host has held up in the middle of a batch defers the rest of the keys."""
    if start.startswith(b"\0"):
        lacking = LENGTH_SIZE + int.from_bytes(start[:LENGTH_SIZE]) - len(start)
        whole = start + (connection.recv(lacking, socket.MSG_WAITALL) if lacking > 0 else b"")
        results = pb.Reply.FromString(whole[LENGTH_SIZE:]).results
        if results and results[-1].outcome == pb.OUTCOME_DEFERRED:
            return
    check(start, expected)


def _memcached(stack: contextlib.ExitStack) -> _Server:
    def get(numbers: range) -> _Exchange:
        names = [key(number).encode() for number in numbers]
        found = [
            b"VALUE %b 0 100\r\n%b\r\n" % each
            for each in zip(names, map(value, numbers), strict=True)
        ]
        return b"get %b\r\n" % b" ".join(names), b"".join(found) + b"END\r\n"

    def put(numbers: range) -> _Exchange:
        sets = [b"set %b 0 %d 100\r\n%b\r\n" % (key(n).encode(), TTL, value(n)) for n in numbers]
        return b"".join(sets), b"STORED\r\n" * len(numbers)

    (address,), (pid,) = stack.enter_context(servers.memcached(1, threads=1))
    sockets = [stack.enter_context(servers.connect(address)) for _ in range(_CONNECTIONS)]
    for first in range(0, _KEYS, _BATCH):
        _replay(sockets[:1], iter([put(range(first, first + _BATCH))]), 0)
    return _Server(pid, sockets, get, put)


def _node(stack: contextlib.ExitStack, cluster: LocalCluster, *, fill: bool = False) -> _Server:
    cache = stack.enter_context(Client(stack.enter_context(cluster).url, timeout=10))
    for first in range(0, _EVICTING_KEYS if fill else _KEYS, _BATCH):
        cache.put_many({key(n): value(n) for n in range(first, first + _BATCH)}, TTL)
    address = split_address(cache.status().nodes[0].address)
    sockets = [stack.enter_context(servers.connect(address)) for _ in range(_CONNECTIONS)]
    for each in sockets:
        _ask(each, Access().hello().SerializeToString())

    def view() -> pb.View:
        return pb.Reply.FromString(_ask(sockets[0], b"")[LENGTH_SIZE:]).view

    servers.wait_for(lambda: view().loads.crowded == fill, "the load table")
    ring, loads = Ring.decode(view().ring), view().loads.version

    def exchange(op: pb.Op.ValueType, numbers: range) -> _Exchange:
        head = plain_messages.header(op, ring.members[0].incarnation, ring.id, loads, 1.0)
        keys, values = [b"\0" + key(n).encode() for n in numbers], list(map(value, numbers))
        if op == pb.OP_GET_PLAIN:
            request = plain_messages.write_get(head, keys)
        else:
            request = plain_messages.write_put(head, keys, values, bytes(len(keys)), TTL)
        # The spelling of a reply is the node's to choose, so one is asked for and checked.
        reply = _ask(sockets[0], request)
        parsed = pb.Reply.FromString(reply[LENGTH_SIZE:])
        is_get = op == pb.OP_GET_PLAIN
        check(parsed, pb.Reply(values=values, encodings=bytes(len(keys))) if is_get else _STORED)
        return frame(request), reply

    return _Server(
        servers.node_pids(cluster)[0],
        sockets,
        lambda numbers: exchange(pb.OP_GET_PLAIN, numbers),
        lambda numbers: exchange(pb.OP_PUT_PLAIN, numbers),
    )


def _ask(connection: socket.socket, message: bytes) -> bytes:
    """The reply's whole frame."""
    connection.sendall(frame(message))
    length = connection.recv(LENGTH_SIZE, socket.MSG_WAITALL)
    size = int.from_bytes(length)
    return length + (connection.recv(size, socket.MSG_WAITALL) if size else b"")
