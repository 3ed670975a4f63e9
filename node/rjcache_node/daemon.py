"""A node's life as a process: listen, join, serve, drain."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from rjcache._core.limits import max_frame
from rjcache._core.registry import Registry
from rjcache._core.ring import Member
from rjcache._net.access import Access
from rjcache._net.channels import new_server
from rjcache._net.daemon import etcd_timeout
from rjcache._net.etcd import AsyncEtcd
from rjcache._net.failures import LINGER
from rjcache._net.runtime import AsyncRuntime
from rjcache_node.collector import keep_collections_short
from rjcache_node.core.node import Node
from rjcache_node.core.settings import Limits
from rjcache_node.direct_server import DirectServer
from rjcache_node.grpc_services import add_services
from rjcache_node.links import LoadReporter, PeerNetwork

log = logging.getLogger("rjcache.node")


@dataclass(frozen=True)
class Config:
    me: Member
    limits: Limits
    etcd: Sequence[str]
    cluster: str
    listen: str
    grpc_listen: str
    drain_timeout: float


async def serve(config: Config, runtime: AsyncRuntime, stopping: asyncio.Event) -> None:
    me, access = config.me, Access(caller=config.me.id)
    async with contextlib.AsyncExitStack() as stack:
        etcd = AsyncEtcd(config.etcd, etcd_timeout(me.lease_ttl))
        network, reporter = PeerNetwork(access, me), LoadReporter(access)
        for closing in (etcd, network, reporter, runtime):
            stack.push_async_callback(closing.close)
        node = Node(runtime, network, Registry(etcd, config.cluster), reporter, me, config.limits)
        network.handler = node.handler

        # Both ports are bound before the node registers, so a failure here disturbs nobody.
        direct = DirectServer(node.handler, max_frame(config.limits.max_value))
        await direct.listen(config.listen)
        stack.push_async_callback(direct.close)
        server = new_server(config.grpc_listen, direct.max_frame)
        add_services(server, node.handler, node.router)
        await server.start()
        stack.push_async_callback(server.stop, grace=1)

        log.info(
            "node %s listens on %s, and for gRPC on %s", me.id, config.listen, config.grpc_listen
        )
        runtime.spawn(keep_collections_short())
        node.start()
        stack.push_async_callback(node.stop)
        await stopping.wait()

        log.info("draining")
        if obstacle := await node.drain(config.drain_timeout):
            log.warning("stopping without a full hand-off: %s", obstacle)
        await node.stop()
        # Callers with an old ring still get a refusal that they can safely send elsewhere.
        await asyncio.sleep(LINGER)
