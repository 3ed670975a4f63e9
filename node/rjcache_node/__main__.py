"""`rjcache-node`."""

import functools
from typing import Annotated

from rjcache import _command
from rjcache._core.registry import check_name
from rjcache._core.ring import Member
from rjcache._core.session import check_lease_ttl
from rjcache._core.sizes import parse_size
from rjcache._net import daemon
from rjcache._net.addresses import DIRECT_PORT, GRPC_PORT, normalise, parse_endpoints
from rjcache._net.clocks import random_id
from rjcache._net.daemon import option, parsed
from rjcache_node.core.settings import Limits, check_seconds
from rjcache_node.daemon import Config, serve

app = daemon.new_app()


@app.command()
def node(
    etcd: daemon.EtcdOption = "127.0.0.1:2379",
    cluster: daemon.ClusterOption = "default",
    node_id: Annotated[
        str | None, option("id", "A name that lasts across restarts.", show_default="host-port")
    ] = None,
    listen: Annotated[str, option("listen", "For the direct transport.")] = "127.0.0.1:7400",
    grpc_listen: Annotated[str, option("grpc-listen", "For gRPC.")] = "127.0.0.1:7401",
    advertise: Annotated[
        str | None, option("advertise", "Where others reach --listen: a host, or host:port.")
    ] = None,
    grpc_advertise: Annotated[
        str | None, option("grpc-advertise", "Where others reach --grpc-listen.")
    ] = None,
    max_memory: Annotated[str, option("max-memory", "Memory for entries.")] = "256MiB",
    max_items: Annotated[int | None, option("max-items", "The most values to hold.")] = None,
    max_value: Annotated[str, option("max-value", "The largest value, encoded.")] = "16MiB",
    weight: Annotated[
        int, option("weight", "This node's share of the ring, against others'.", min=1, max=10**6)
    ] = 1,
    lease_ttl: daemon.LeaseTtlOption = 5.0,
    drain_timeout: Annotated[
        float, option("drain-timeout", "Seconds that a hand-off may take after SIGTERM.")
    ] = 120.0,
) -> None:
    """Run a cache node. SIGTERM hands its keys to the others, and then it exits."""
    listen = parsed("--listen", normalise, listen, DIRECT_PORT)
    grpc_listen = parsed("--grpc-listen", normalise, grpc_listen, GRPC_PORT)
    memory = parsed("--max-memory", parse_size, max_memory)
    limits = Limits(memory, max_items, parsed("--max-value", parse_size, max_value))
    address = daemon.advertised(listen, advertise, "--advertise")
    me = Member(
        id=check_name("--id", node_id or daemon.default_id(address)),
        incarnation=random_id(),
        address=address,
        grpc_address=daemon.advertised(grpc_listen, grpc_advertise, "--grpc-advertise"),
        weight=weight,
        max_value=limits.largest_value,
        lease_ttl=check_lease_ttl(lease_ttl),
    )
    config = Config(
        me=me,
        limits=limits,
        etcd=parsed("--etcd", parse_endpoints, etcd),
        cluster=check_name("--cluster", cluster),
        listen=listen,
        grpc_listen=grpc_listen,
        drain_timeout=check_seconds("--drain-timeout", drain_timeout),
    )
    daemon.run_daemon(functools.partial(serve, config))


def main() -> None:
    _command.run(app)


if __name__ == "__main__":
    main()
