"""`rjcache-coordinator`."""

import functools
from typing import Annotated

from rjcache import _command
from rjcache._core.registry import check_name
from rjcache._core.ring import DEFAULT_CELLS
from rjcache._net import daemon
from rjcache._net.addresses import normalise, parse_endpoints
from rjcache._net.daemon import option, parsed
from rjcache.v1.control_pb2 import Leader
from rjcache_coordinator.core.coordinator import Settings
from rjcache_coordinator.daemon import Config, serve

_PORT = 7410

app = daemon.new_app()


@app.command()
def coordinator(
    etcd: daemon.EtcdOption = "127.0.0.1:2379",
    cluster: daemon.ClusterOption = "default",
    coordinator_id: Annotated[
        str | None, option("id", "A name for logs.", show_default="host-port")
    ] = None,
    listen: Annotated[str, option("listen", "For the nodes' load reports.")] = f"127.0.0.1:{_PORT}",
    advertise: Annotated[
        str | None, option("advertise", "Where nodes reach --listen: a host, or host:port.")
    ] = None,
    epsilon: Annotated[
        float, option("epsilon", "A node is full at (1 + this) times its fair share.")
    ] = 0.25,
    cells: Annotated[
        int, option("cells", "The ring's size. It counts only when the cluster is made.")
    ] = DEFAULT_CELLS,
    lease_ttl: daemon.LeaseTtlOption = 5.0,
) -> None:
    """Run a coordinator. One leads and writes the ring; any others stand by."""
    listen = parsed("--listen", normalise, listen, _PORT)
    address = daemon.advertised(listen, advertise, "--advertise")
    name = check_name("--id", coordinator_id or daemon.default_id(address))
    config = Config(
        me=Leader(id=name, address=address),
        settings=Settings(epsilon, cells, lease_ttl),
        etcd=parsed("--etcd", parse_endpoints, etcd),
        cluster=check_name("--cluster", cluster),
        listen=listen,
    )
    daemon.run_daemon(functools.partial(serve, config))


def main() -> None:
    _command.run(app)


if __name__ == "__main__":
    main()
