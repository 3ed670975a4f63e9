"""A node's life as a process: listen, join, serve, drain."""

import asyncio
import contextlib
import gc
import logging
from dataclasses import dataclass

from rjcache._core.cluster.registry import Registry
from rjcache._core.cluster.ring import Member
from rjcache._core.limits import max_frame
from rjcache._core.sizes import format_size
from rjcache._core.stores import StoreKind
from rjcache._core.version import VERSION
from rjcache._daemon.etcd_health import warn_of_an_old_version
from rjcache._daemon.health import Health
from rjcache._daemon.options import Common
from rjcache._daemon.servers import HttpServer, Readings, new_grpc_server
from rjcache._net.failures import LINGER
from rjcache._net.runtime import AsyncLoop, AsyncRuntime
from rjcache_node import metrics
from rjcache_node.allocator import keep_freed_buffers, keep_returning_memory, share_one_heap
from rjcache_node.core.node import Node
from rjcache_node.core.state.settings import Limits, memory_warning
from rjcache_node.core.store.choice import NOT_COMPILED, is_compiled
from rjcache_node.garbage_collection import keep_collections_short
from rjcache_node.outgoing import LoadReporter, PeerNetwork
from rjcache_node.redis.cluster import FailedReads
from rjcache_node.servers.direct import DirectServer
from rjcache_node.servers.grpc_replies import GrpcReplies
from rjcache_node.servers.grpc_services import SERVICES, CacheService, NodeService, add_services
from rjcache_node.servers.grpc_uploads import GrpcUploads
from rjcache_node.servers.limits import MAX_WAITING
from rjcache_node.servers.redis import RedisServer
from rjcache_node.sharing import clock
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.turns import Turns

log = logging.getLogger("rjcache.node")


@dataclass(frozen=True)
class Config:
    common: Common
    me: Member
    limits: Limits
    listen: str
    grpc_listen: str
    redis_listen: str | None
    redis_failed_reads: FailedReads
    scripts: bool
    http_listen: str | None
    max_connections: int
    drain_timeout: float
    memory_limit: int | None


async def serve(config: Config, runtime: AsyncRuntime, stopping: asyncio.Event) -> None:
    share_one_heap()
    me, guard, latency = config.me, config.common.guard, metrics.Latency()
    async with contextlib.AsyncExitStack() as stack:
        etcd, access = config.common.connect_to_etcd(), guard.access(me.id)
        turns = Turns()
        network, reporter = PeerNetwork(access, me, turns), LoadReporter(access)
        # On connections of their own, or they could queue behind the very writes that await them.
        to_replicas = PeerNetwork(access, me, turns)
        for closing in (etcd, network, to_replicas, reporter, runtime):
            stack.push_async_callback(closing.close)
        registry = Registry(etcd, config.common.cluster)
        node = Node(
            runtime,
            network,
            registry,
            reporter,
            me,
            config.limits,
            runs_scripts=config.scripts,
            to_replicas=to_replicas,
        )
        network.node = node
        loop = AsyncLoop()
        loop.now = clock.now
        commons = Commons.of(node, loop, network, turns)

        # Every port is bound before the node registers, so a failure here disturbs nobody.
        sizes = max_frame(config.limits.max_value), config.max_connections
        direct = DirectServer(node, guard, latency, commons, *sizes)
        await direct.listen(config.listen)
        stack.push_async_callback(direct.close)
        health = Health(SERVICES, node.is_ready)
        server = new_grpc_server(config.grpc_listen, guard, health, *sizes, MAX_WAITING)
        replies = GrpcReplies(commons.room, turns, config.grpc_listen)
        uploads = GrpcUploads(commons.room, direct.max_frame)
        add_services(
            server,
            NodeService(node, guard, latency, uploads, replies),
            CacheService(node, commons, uploads, replies),
        )
        await server.start()
        stack.push_async_callback(server.stop, grace=1)
        redis = RedisServer(node, guard, commons, *sizes, config.redis_failed_reads)
        if config.redis_listen:
            await redis.listen(config.redis_listen)
            runtime.spawn(redis.keep_deadlines())
        readings = Readings(
            "rjcache_node_",
            lambda: metrics.read(node, len(direct.connections), redis.figures(), commons.room),
        )
        http = HttpServer(readings, node.is_ready)
        http.metrics.register(latency)
        await http.listen(config.http_listen, stack)

        log.info(
            "node %s of the cluster %s, version %s, with the %s store and %s for entries, "
            "listens on %s, and for gRPC on %s",
            me.id,
            registry.cluster,
            VERSION,
            node.entries.store.name,
            format_size(config.limits.max_memory),
            config.listen,
            config.grpc_listen,
        )
        if config.redis_listen:
            log.info("listening for the Redis protocol on %s", config.redis_listen)
        if config.limits.store is StoreKind.AUTO and not is_compiled():
            log.warning("using the slower cachetools store, as %s", NOT_COMPILED)
        if warning := memory_warning(config.limits.max_memory, config.memory_limit):
            log.warning("%s", warning)
        # What exists by now stays to the end, and no collection need look at it.
        gc.freeze()
        if node.entries.store.name == StoreKind.CACHETOOLS:
            runtime.spawn(keep_collections_short())
        else:
            keep_freed_buffers()
            runtime.spawn(keep_returning_memory(node.entries.large))
        runtime.spawn(direct.keep_deadlines())
        runtime.spawn(warn_of_an_old_version(etcd))
        node.start()
        stack.push_async_callback(node.stop)
        await stopping.wait()

        log.info("draining")
        if obstacle := await node.drain(config.drain_timeout):
            log.warning("stopping without a full hand-off: %s", obstacle)
        # While this node still follows the ring, which its forwarding needs.
        await redis.close()
        await node.stop()
        # Callers with an old ring still get a refusal that they can safely send elsewhere.
        await asyncio.sleep(LINGER)
