"""`rjcache-node`."""

import functools
import socket
from typing import Annotated

from rjcache._command import option, run
from rjcache._core.cluster.registry import check_name
from rjcache._core.cluster.ring import Member
from rjcache._core.sizes import parse_size
from rjcache._core.stores import StoreKind
from rjcache._daemon import options
from rjcache._daemon.options import parsed
from rjcache._daemon.running import run_daemon
from rjcache._net.addresses import DIRECT_PORT, GRPC_PORT, REDIS_PORT
from rjcache._net.clocks import random_id
from rjcache_node.core.state.settings import Limits, check_seconds, memory_within
from rjcache_node.core.store.choice import check_available
from rjcache_node.daemon import Config, serve
from rjcache_node.redis.cluster import FailedReads
from rjcache_node.servers.limits import DEFAULT_MAX_CONNECTIONS

_HTTP_PORT = 7402
_MAX_MEMORY = "256MiB"

app = options.new_app()


@app.command()
@options.with_common_options
def node(
    node_id: Annotated[
        str | None, option("id", "A name that lasts across restarts.", show_default="host-port")
    ] = None,
    listen: Annotated[str, option("listen", "For the direct transport.")] = "127.0.0.1:7400",
    grpc_listen: Annotated[str, option("grpc-listen", "For gRPC.")] = "127.0.0.1:7401",
    redis_listen: Annotated[
        str | None, option("redis-listen", "For the Redis protocol.", show_default="off")
    ] = None,
    redis_failed_reads: Annotated[
        FailedReads,
        option("redis-failed-reads", "What a Redis read gets if its key is out of reach."),
    ] = FailedReads.MISS,
    no_scripts: Annotated[bool, option("no-scripts", "Refuse Lua from Redis clients.")] = False,
    advertise: Annotated[
        str | None, option("advertise", "Where others reach --listen: a host, or host:port.")
    ] = None,
    grpc_advertise: Annotated[
        str | None, option("grpc-advertise", "Where others reach --grpc-listen.")
    ] = None,
    http_listen: options.HttpListen = f"127.0.0.1:{_HTTP_PORT}",
    max_memory: Annotated[
        str | None, option("max-memory", "Memory for entries.", show_default=_MAX_MEMORY)
    ] = None,
    memory_limit: Annotated[
        str | None, option("memory-limit", "The container's limit, for --max-memory to follow.")
    ] = None,
    max_items: Annotated[int | None, option("max-items", "The most values to hold.")] = None,
    max_value: Annotated[str, option("max-value", "The largest value, encoded.")] = "16MiB",
    max_connections: Annotated[
        int, option("max-connections", "On each transport.", min=1, max=10**6)
    ] = DEFAULT_MAX_CONNECTIONS,
    weight: Annotated[
        int, option("weight", "This node's share of the ring, against others'.", min=1, max=10**6)
    ] = 1,
    zone: Annotated[
        str | None,
        option("zone", "What fails together. Replicas go to another.", show_default="the host"),
    ] = None,
    drain_timeout: Annotated[
        float, option("drain-timeout", "Seconds that a hand-off may take after SIGTERM.")
    ] = 120.0,
    store: Annotated[
        StoreKind, option("store", "Where entries are kept. auto is packed, if it was compiled.")
    ] = StoreKind.AUTO,
    *,
    common: options.Common,
) -> None:
    """Run a cache node. SIGTERM hands its keys to the others, and then it exits."""
    listen = common.listen("--listen", listen, DIRECT_PORT)
    grpc_listen = common.listen("--grpc-listen", grpc_listen, GRPC_PORT)
    if redis_listen:
        redis_listen = common.listen("--redis-listen", redis_listen, REDIS_PORT)
    container = parsed("--memory-limit", parse_size, memory_limit) if memory_limit else None
    if container is not None and not max_memory:
        memory = memory_within(container)
    else:
        memory = parsed("--max-memory", parse_size, max_memory or _MAX_MEMORY)
    limits = Limits(memory, max_items, parsed("--max-value", parse_size, max_value), store)
    check_available(store)
    address = options.advertised(listen, advertise, "--advertise")
    me = Member(
        id=check_name("--id", node_id or options.default_id(address)),
        incarnation=random_id(),
        address=address,
        grpc_address=options.advertised(grpc_listen, grpc_advertise, "--grpc-advertise"),
        weight=weight,
        max_value=limits.largest_value,
        lease_ttl=common.lease_ttl,
        zone=check_name("--zone", zone) if zone else socket.gethostname(),
    )
    config = Config(
        me=me,
        limits=limits,
        common=common,
        http_listen=options.http_address(http_listen, _HTTP_PORT),
        max_connections=max_connections,
        memory_limit=container,
        listen=listen,
        grpc_listen=grpc_listen,
        redis_listen=redis_listen or None,
        redis_failed_reads=redis_failed_reads,
        scripts=bool(redis_listen) and not no_scripts,
        drain_timeout=check_seconds("--drain-timeout", drain_timeout),
    )
    run_daemon(functools.partial(serve, config), common.log_format)


def main() -> None:
    run(app)


if __name__ == "__main__":
    main()
