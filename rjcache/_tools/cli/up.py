"""`up`: a local cluster at the default URL."""

import contextlib
import signal
import time
from typing import Annotated

import typer

from rjcache._core.sizes import check_max_value, parse_size
from rjcache._core.stores import StoreKind
from rjcache._errors import CacheError
from rjcache._tools.cli.options import Json, Replicas
from rjcache._tools.cli.output import print_json, tell
from rjcache.testing._cluster import Addresses, LocalCluster
from rjcache.testing._ports import HOST

_DEFAULT_PORT = 7400
_LAST_PORT = 65535
_CHECK_INTERVAL = 0.25


class _ClusterAtPort(LocalCluster):
    first_port = _DEFAULT_PORT

    def _new_addresses(self) -> Addresses:
        if self._listening:
            return super()._new_addresses()
        ports = (self.first_port, self.first_port + 1)
        for port in ports:
            if not self._ports.claim(port):
                raise CacheError(
                    f"cannot listen on {HOST}:{port}: stop what is using it, or pass another --port"
                )
        return Addresses(*(f"{HOST}:{port}" for port in ports))

    def _new_http_address(self, id: str) -> str:
        # At the default port, that is where a node's own default is.
        return (list(self._listening) == [id] and self._claim(2)) or super()._new_http_address(id)

    def _new_redis_address(self) -> str:
        return (not self._redis and self._claim(3)) or super()._new_redis_address()

    def _claim(self, offset: int) -> str:
        """The address so far past the first port, or "" if it is taken."""
        port = self.first_port + offset
        return f"{HOST}:{port}" if port <= _LAST_PORT and self._ports.claim(port) else ""

    def metrics_urls(self) -> dict[str, str]:
        return {id: f"http://{address}/metrics" for id, address in self._http.items()}

    def watch_over(self) -> None:
        """Report each process that ends. Raises once no node is left."""
        reported: set[str] = set()
        while True:
            codes = self._processes.exit_codes()
            for name, code in codes.items():
                if code is not None and name not in reported:
                    reported.add(name)
                    for line in self._processes.exit_report(name).splitlines():
                        tell(line)
            if reported.issuperset(self._listening):
                raise CacheError("every node has exited")
            time.sleep(_CHECK_INTERVAL)


def up(
    nodes: Annotated[int, typer.Option(min=1, help="How many nodes.")] = 3,
    port: Annotated[
        int,
        typer.Option(
            min=1,
            max=_LAST_PORT - 1,
            help="The first node's direct port. gRPC, metrics and Redis are on the next three.",
        ),
    ] = _DEFAULT_PORT,
    max_memory: Annotated[str, typer.Option(metavar="SIZE", help="Each node's limit.")] = "256MiB",
    max_items: Annotated[int | None, typer.Option(min=1, help="Each node's limit.")] = None,
    max_value: Annotated[
        str, typer.Option(metavar="SIZE", help="The largest value, encoded.")
    ] = "16MiB",
    epsilon: Annotated[
        float, typer.Option(help="A node is full at 1 + epsilon times its fair share.")
    ] = 0.25,
    lease_ttl: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a dead node stays in the ring.")
    ] = 5.0,
    store: Annotated[
        StoreKind,
        typer.Option(help="Where nodes keep entries. auto is packed, if it was compiled."),
    ] = StoreKind.AUTO,
    replicas: Replicas = 0,
    as_json: Json = False,
) -> None:
    """Run a local cluster at the default URL, until Ctrl-C."""
    cluster = _ClusterAtPort(
        nodes,
        max_memory=max_memory,
        max_items=max_items,
        epsilon=epsilon,
        lease_ttl=lease_ttl,
        store=store,
        replicas=replicas,
    )
    cluster.first_port = port
    cluster._max_value = check_max_value(parse_size(max_value))
    # SIGINT too, which a shell has its background jobs ignore.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), cluster:
        _announce(cluster, as_json)
        cluster.watch_over()


def _announce(cluster: _ClusterAtPort, as_json: bool) -> None:
    places = {
        "url": cluster.url,
        "grpc_url": cluster.grpc_url,
        "redis_url": cluster.redis_url,
        "etcd_url": cluster.etcd_url,
        "logs": str(cluster.folder),
    }
    pids = {id: cluster.pid(id) for id in cluster.node_ids}
    if as_json:
        print_json({**places, "pids": pids, "metrics": cluster.metrics_urls()})
    else:
        places["pids"] = ", ".join(f"{id} {pid}" for id, pid in pids.items())
        lines = [f"{name:<9} {place}" for name, place in places.items()]
        lines += [f"metrics   {url} ({id})" for id, url in cluster.metrics_urls().items()]
        print("\n".join(lines), flush=True)
    tell("The cluster is ready. Ctrl-C stops it.")
