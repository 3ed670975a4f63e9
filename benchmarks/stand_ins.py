"""Stand-ins for nodes, light enough that a thousand fit in one process.

Each does to a real etcd and a real coordinator what a node does: it keeps a lease and a
registration, fetches each ring, reports its load, and answers at its own port. It holds no entries,
and does not decode the ring. They share one connection to etcd, one watch and one gRPC port.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, cast

import grpc

from rjcache._core.cluster.etcd import Expected
from rjcache._core.cluster.loads import REPORT_INTERVAL
from rjcache._core.cluster.registry import Paths, Registry
from rjcache._core.cluster.ring import FORMAT
from rjcache._core.cluster.session import Session
from rjcache._daemon.running import allow_many_files
from rjcache._errors import CacheError
from rjcache._net.access import Access
from rjcache._net.etcd import AsyncEtcd
from rjcache._net.framing import MAX_HELLO, FrameReader, frame
from rjcache._net.runtime import AsyncRuntime
from rjcache.testing import LocalCluster
from rjcache.v1 import control_pb2, node_pb2_grpc
from rjcache.v1 import node_pb2 as pb
from rjcache_node.outgoing import LoadReporter

_PATHS = Paths("default")
_PATIENCE = 180.0
_STARTED_A_SECOND = 100
_ALWAYS_REPORTING = 5


class NodelessCluster(LocalCluster):
    def _start_node(self) -> str:
        return ""

    def _wait_stable(self, timeout: float, needs: Any = ()) -> None:
        self._leader()


class StandIns:
    def __init__(self, cluster: LocalCluster, lease_ttl: float) -> None:
        self.lease_ttl = lease_ttl
        self.registry = Registry(AsyncEtcd(cluster._etcd_endpoints(), _PATIENCE), "default")
        self.report_waits: list[float] = []
        self.failed_reports = self.renewals = 0
        self._running: list[_StandIn] = []

    async def __aenter__(self) -> Self:
        allow_many_files()
        # On threads, so that a busy event loop does not make every stand-in seem unreachable.
        self._grpc = grpc.server(ThreadPoolExecutor(2))
        node_pb2_grpc.add_NodeServicer_to_server(_OverGrpc(), self._grpc)
        self.grpc_address = f"127.0.0.1:{self._grpc.add_insecure_port('127.0.0.1:0')}"
        self._grpc.start()
        self._watch = asyncio.create_task(self.registry.watch_lead(self._wake_all))
        return self

    async def __aexit__(self, *_: object) -> None:
        self._watch.cancel()
        await self.crash(len(self._running))
        self._grpc.stop(None).wait()
        await cast(AsyncEtcd, self.registry.etcd).close()

    async def start(self, count: int) -> None:
        for number in range(count):
            self._running.append(await _StandIn(self).start(f"stand-in-{number}"))
            await asyncio.sleep(1 / _STARTED_A_SECOND)

    async def crash(self, count: int) -> None:
        """Their leases are left to run out."""
        gone, self._running = self._running[:count], self._running[count:]
        await asyncio.gather(*(each.crash() for each in gone))

    @contextlib.contextmanager
    def renewing_as_for(self, lease_ttl: float) -> Iterator[None]:
        """At a shorter lease's pace. One core cannot also send all the reports, so few are sent."""
        for number, each in enumerate(self._running):
            each.session.ttl, each.is_reporting = lease_ttl, number < _ALWAYS_REPORTING
        try:
            yield
        finally:
            for each in self._running:
                each.session.ttl, each.is_reporting = self.lease_ttl, True

    async def wait_for_ring(self) -> None:
        """Until it is just those that are running, and is past its barrier."""
        running = {each.me.incarnation for each in self._running}
        async with asyncio.timeout(_PATIENCE):
            while True:
                seen = await self.registry.read_for("nobody")
                ring = seen.ring
                if ring and seen.passed == ring.id and ring.by_incarnation.keys() == running:
                    return
                await asyncio.sleep(0.1)

    def _wake_all(self) -> None:
        for each in self._running:
            each.session.wake()


class _StandIn:
    def __init__(self, crowd: StandIns) -> None:
        self._crowd = crowd
        self._etcd = crowd.registry.etcd
        self._runtime = AsyncRuntime()
        self._reporter = LoadReporter(Access())
        self._connections: list[asyncio.BaseTransport] = []
        self._head = b""
        self._leader = ""
        self._renewed_at = 0.0
        self._stepping = asyncio.Lock()
        self.is_reporting = True
        self.session = Session(self._runtime, crowd.registry, crowd.lease_ttl)

    async def start(self, name: str) -> Self:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Direct(self._connections), "127.0.0.1", 0
        )
        self.me = control_pb2.Member(
            id=name,
            incarnation=self._runtime.random_id(),
            address=f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}",
            grpc_address=self._crowd.grpc_address,
            weight=1,
            lease_ttl=self._crowd.lease_ttl,
        )
        self._runtime.spawn(self.session.run(self._step, lambda _wake: asyncio.Future()))
        self._runtime.spawn(self._keep_reporting())
        return self

    async def crash(self) -> None:
        self._server.close()
        for connection in self._connections:
            connection.close()
        # Not in the middle of a read: the `local` extra's etcd can panic when one is abandoned.
        async with self._stepping:
            await self._runtime.close()
        await self._reporter.close()
        if self._runtime.failed.done():
            self._runtime.failed.result()

    async def _step(self) -> float:
        async with self._stepping:
            await self._follow_ring()
        return math.inf

    async def _follow_ring(self) -> None:
        key = _PATHS.nodes + self.me.id
        records = await self._etcd.read(_PATHS.lead, key, _PATHS.waiting + self.me.id)
        self._crowd.renewals += self._renewed_at != self.session.renewed_at
        self._renewed_at = self.session.renewed_at
        if leader := records.get(_PATHS.leader):
            self._leader = control_pb2.Leader.FromString(leader.value).address
        if (head := records.get(_PATHS.head)) and head.value != self._head:
            await self._etcd.read(_PATHS.ring)
            self._head = head.value
        ring = control_pb2.RingId.FromString(self._head)
        registration = control_pb2.Registration(format=FORMAT, member=self.me, cluster=ring.cluster)
        registration.seen = registration.acknowledged = registration.settled = ring.epoch
        if key not in records or records[key].value != registration.SerializeToString():
            values = {key: registration.SerializeToString()}
            await self._etcd.write(values, Expected({}), self.session.lease)

    async def _keep_reporting(self) -> None:
        load = control_pb2.Load(incarnation=self.me.incarnation, bytes=2**28, max_memory=2**30)
        interval = REPORT_INTERVAL
        while True:
            await asyncio.sleep(0.8 * interval)
            if self._leader and self.is_reporting:
                sent = time.monotonic()
                try:
                    interval = (await self._reporter.report(self._leader, load)).interval
                    self._crowd.report_waits.append(time.monotonic() - sent)
                except CacheError:
                    self._crowd.failed_reports += 1


class _Direct(asyncio.Protocol):
    def __init__(self, connections: list[asyncio.BaseTransport]) -> None:
        self._connections = connections
        self._reader = FrameReader(MAX_HELLO)
        self._is_greeted = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connections.append(transport)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        while (message := self._reader.take()) is not None:
            id_ = pb.Request.FromString(message).id if self._is_greeted else 0
            self._is_greeted = True
            self._transport.write(frame(_answer(id_).SerializeToString()))


class _OverGrpc(node_pb2_grpc.NodeServicer):
    def Greet(self, request: pb.Hello, context: Any) -> pb.Reply:
        return pb.Reply()

    def Call(self, request: pb.Request, context: Any) -> pb.Reply:
        return _answer(request.id)


def _answer(request_id: int) -> pb.Reply:
    """It has whichever ring it was asked about."""
    return pb.Reply(id=request_id, standing=pb.Standing(has_ring=True, serving=True))
