"""What both daemons do around their work: options, logs, signals and the event loop."""

import asyncio
import ipaddress
import logging
import signal
import socket
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, TypeVar

import typer
import uvloop

from rjcache._net.addresses import join_address, normalise, split_address
from rjcache._net.runtime import AsyncRuntime

T = TypeVar("T")


def option(name: str, text: str, **settings: Any) -> Any:
    """`--lease-ttl` also reads RJCACHE_LEASE_TTL."""
    variable = "RJCACHE_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", envvar=variable, help=text, **settings)


EtcdOption = Annotated[str, option("etcd", "etcd's members, separated by commas.")]
ClusterOption = Annotated[str, option("cluster", "The cluster's name in etcd.")]
LeaseTtlOption = Annotated[
    float, option("lease-ttl", "Seconds of silence after which this daemon counts as dead.")
]


def new_app() -> typer.Typer:
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def parsed(name: str, parse: Callable[..., T], *arguments: object) -> T:
    """For a parser whose errors do not say which option was wrong."""
    try:
        return parse(*arguments)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def etcd_timeout(lease_ttl: float) -> float:
    """Short enough to get past a silent member while the lease lasts."""
    return lease_ttl / 4


def advertised(listen: str, advertise: str | None, name: str) -> str:
    """The address for others to dial. A host alone keeps the port that is listened on."""
    host, port = split_address(listen)
    if advertise:
        return parsed(name, normalise, f"[{advertise}]" if _is_ipv6(advertise) else advertise, port)
    if host in ("0.0.0.0", "::"):
        raise ValueError(f"others cannot dial {listen}: say where they can with {name}")
    return join_address(host, port)


def default_id(address: str) -> str:
    return f"{socket.gethostname()}-{split_address(address)[1]}"


def run_daemon(
    serve: Callable[[AsyncRuntime, asyncio.Event], Coroutine[Any, Any, None]],
) -> None:
    """`serve` gets an event that SIGTERM or Ctrl-C sets. A second signal ends it at once."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")

    async def supervise() -> None:
        runtime, stopping = AsyncRuntime(), asyncio.Event()
        serving = asyncio.create_task(serve(runtime, stopping))

        def on_signal() -> None:
            if stopping.is_set():
                serving.cancel()
            stopping.set()

        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, on_signal)
        await asyncio.wait([serving, runtime.failed], return_when=asyncio.FIRST_COMPLETED)
        serving.cancel()
        await asyncio.wait([serving])
        await runtime.close()
        for ended in (runtime.failed, serving):
            if ended.done() and not ended.cancelled():
                ended.result()

    uvloop.run(supervise())


def _is_ipv6(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).version == 6
    except ValueError:
        return False
