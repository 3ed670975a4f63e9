"""A coordinator's life as a process."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from rjcache._core.registry import Registry
from rjcache._net.channels import new_server
from rjcache._net.daemon import etcd_timeout
from rjcache._net.etcd import AsyncEtcd
from rjcache._net.runtime import AsyncRuntime
from rjcache.v1 import control_pb2 as pb
from rjcache.v1 import control_pb2_grpc
from rjcache_coordinator.core.coordinator import Coordinator, Settings

log = logging.getLogger("rjcache.coordinator")

_MAX_MESSAGE = 4096


@dataclass(frozen=True)
class Config:
    me: pb.Leader
    settings: Settings
    etcd: Sequence[str]
    cluster: str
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
        etcd = AsyncEtcd(config.etcd, etcd_timeout(config.settings.lease_ttl))
        stack.push_async_callback(etcd.close)
        stack.push_async_callback(runtime.close)
        registry = Registry(etcd, config.cluster)
        coordinator = Coordinator(runtime, registry, config.me, config.settings)

        server = new_server(config.listen, _MAX_MESSAGE)
        control_pb2_grpc.add_CoordinatorServicer_to_server(ReportService(coordinator), server)
        await server.start()
        stack.push_async_callback(server.stop, grace=None)

        log.info("coordinator %s listens on %s", config.me.id, config.listen)
        coordinator.start()
        stack.push_async_callback(coordinator.stop)
        await stopping.wait()
