"""`rjcache-coordinator`."""

import functools
from typing import Annotated

from rjcache._command import option, run
from rjcache._core.cluster.registry import check_name
from rjcache._core.cluster.ring import DEFAULT_CELLS
from rjcache._daemon import options
from rjcache._daemon.running import run_daemon
from rjcache.v1.control_pb2 import Leader
from rjcache_coordinator.core.settings import Settings
from rjcache_coordinator.daemon import Config, serve

_PORT = 7410
_HTTP_PORT = 7412

app = options.new_app()


@app.command()
@options.with_common_options
def coordinator(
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
    no_lending: Annotated[bool, option("no-lending", "Never spread hot keys over nodes.")] = False,
    replicas: Annotated[
        int, option("replicas", "1 keeps each entry on a second node, so a crash loses none.")
    ] = 0,
    http_listen: options.HttpListen = f"127.0.0.1:{_HTTP_PORT}",
    *,
    common: options.Common,
) -> None:
    """Run a coordinator. One leads and writes the ring; any others stand by."""
    listen = common.listen("--listen", listen, _PORT)
    address = options.advertised(listen, advertise, "--advertise")
    name = check_name("--id", coordinator_id or options.default_id(address))
    config = Config(
        me=Leader(id=name, address=address),
        settings=Settings(
            epsilon, cells, common.lease_ttl, lending=not no_lending, replicas=replicas
        ),
        common=common,
        http_listen=options.http_address(http_listen, _HTTP_PORT),
        listen=listen,
    )
    run_daemon(functools.partial(serve, config), common.log_format)


def main() -> None:
    run(app)


if __name__ == "__main__":
    main()
