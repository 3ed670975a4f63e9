"""A coordinator's life as a process."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import Any

from rjcache._core.cluster.registry import Registry
from rjcache._daemon.etcd_health import Alarms, warn_of_an_old_version
from rjcache._daemon.health import Health
from rjcache._daemon.options import Common
from rjcache._daemon.servers import MAX_GRPC_CALLS, HttpServer, Reading, Readings, new_grpc_server
from rjcache._net.direct_async import AsyncDirect
from rjcache._net.runtime import AsyncRuntime
from rjcache.v1 import control_pb2 as pb
from rjcache.v1 import control_pb2_grpc
from rjcache_coordinator.core.admission import Transports
from rjcache_coordinator.core.coordinator import Coordinator
from rjcache_coordinator.core.settings import Settings
from rjcache_coordinator.outgoing import GrpcOnce

log = logging.getLogger("rjcache.coordinator")

_MAX_MESSAGE = 4096


@dataclass(frozen=True)
class Config:
    me: pb.Leader
    settings: Settings
    common: Common
    http_listen: str | None
    listen: str


class ReportService(control_pb2_grpc.CoordinatorServicer):
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator

    async def Report(
        self, request_iterator: AsyncIterator[pb.Load], context: Any
    ) -> AsyncIterator[pb.Allowance]:
        async for load in request_iterator:
            yield await self._coordinator.report(load)


async def serve(config: Config, runtime: AsyncRuntime, stopping: asyncio.Event) -> None:
    async with contextlib.AsyncExitStack() as stack:
        etcd, access = config.common.connect_to_etcd(), config.common.guard.access(config.me.id)
        direct, alarms = AsyncDirect(access), Alarms(etcd)
        for closing in (etcd, direct, runtime):
            stack.push_async_callback(closing.close)
        registry = Registry(etcd, config.common.cluster)
        transports = Transports(direct, GrpcOnce(access, direct))
        coordinator = Coordinator(runtime, registry, transports, config.me, config.settings)

        def is_ready() -> bool:
            """From when it has first used etcd. A standby is ready too: being there is its job."""
            return coordinator.snapshot is not None

        health = Health([pb.DESCRIPTOR.services_by_name["Coordinator"].full_name], is_ready)
        server = new_grpc_server(
            config.listen, config.common.guard, health, _MAX_MESSAGE, MAX_GRPC_CALLS
        )
        control_pb2_grpc.add_CoordinatorServicer_to_server(ReportService(coordinator), server)
        await server.start()
        stack.push_async_callback(server.stop, grace=None)
        readings = Readings("rjcache_coordinator_", lambda: _read(coordinator, alarms))
        await HttpServer(readings, is_ready).listen(config.http_listen, stack)

        log.info("coordinator %s listens on %s", config.me.id, config.listen)
        runtime.spawn(warn_of_an_old_version(etcd))
        runtime.spawn(alarms.keep_asking())
        coordinator.start()
        stack.push_async_callback(coordinator.stop)
        await stopping.wait()


def _read(coordinator: Coordinator, alarms: Alarms) -> Iterator[Reading]:
    ring, snapshot = coordinator.ring, coordinator.snapshot
    table = next(iter(coordinator.reports.allowances.values()), pb.Allowance()).table
    yield "leader", "Whether this coordinator leads.", coordinator.leading_since < math.inf
    yield "epoch", "The epoch of the ring in etcd.", ring.id.epoch if ring else 0
    yield "members", "Members of that ring.", len(ring.members) if ring else 0
    yield (
        "full_members",
        "Members that routers skip.",
        len({*table.full_of_items, *table.full_of_bytes}),
    )
    yield "crowded", "Whether the cluster is so full that nothing spills.", table.crowded
    yield "settled", "Whether no hand-off is under way.", coordinator.settled
    yield (
        "lease_ok",
        "Whether its lease in etcd is being renewed.",
        coordinator.session.is_steady_for(0),
    )
    yield "rings_published_total", "Rings that this coordinator wrote.", coordinator.rings_published
    yield "waiting_nodes", "Nodes waiting to join.", len(snapshot.outsiders()) if snapshot else 0
    yield "reports_total", "Load reports received.", coordinator.reports.received
    yield (
        "node_failures_total",
        "Roll calls that a node did not answer.",
        coordinator.roll_call.failures,
    )
    yield "etcd_alarms", "Alarms that etcd has raised.", len(alarms.raised)
    yield "etcd_errors_total", "Calls to etcd that failed.", coordinator.session.errors
