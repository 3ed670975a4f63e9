"""`status`: the members, their load, and how the cluster is led."""

import dataclasses
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import typer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from rjcache import Client, NodeStatus, Status, Unavailable
from rjcache._core.sizes import format_size
from rjcache._net.clocks import run_blocking
from rjcache._tools.cli.node_table import has_replicas, hit_ratio, node_table, percent
from rjcache._tools.cli.options import Json, Target, Timeout, with_target
from rjcache._tools.cli.output import console, print_json, printable, tell
from rjcache.v1.node_pb2 import ClusterState

_MOST_SHOWN = 8


class _Reading(NamedTuple):
    status: Status
    cluster: ClusterState | None
    # What Redis clients have asked for in vain, and how often, over all the nodes.
    refused: Counter[str]


@with_target
def status(
    watch: Annotated[bool, typer.Option("--watch", help="A live view, until Ctrl-C.")] = False,
    interval: Annotated[
        float, typer.Option(min=0.05, max=3600, metavar="SECONDS", help="The pause for --watch.")
    ] = 1.0,
    timeout: Timeout = 1.0,
    as_json: Json = False,
    *,
    target: Target,
) -> None:
    """Show the members and their load, etcd's health, the leader, and who waits to join."""
    screen = console(wide_in_a_pipe=True)
    with target.open("", timeout) as client:
        first = _read(client)
        readings = _readings(client, first, interval) if watch else iter([first])
        if watch and screen.is_terminal and not as_json:
            with Live(console=screen, auto_refresh=False) as live:
                for reading in readings:
                    live.update(_render(reading, screen, bars=True), refresh=True)
            return
        for reading in readings:
            if isinstance(reading, Unavailable):
                tell(f"error: {reading}")
            elif as_json:
                print_json(_as_json(reading))
            else:
                screen.print(_render(reading, screen))


def _read(client: Client) -> _Reading:
    status, refused = run_blocking(client._operations.status_and_refusals())
    return _Reading(status, run_blocking(client._operations.cluster_status()), refused)


def _readings(client: Client, first: _Reading, interval: float) -> Iterator[_Reading | Unavailable]:
    yield first
    while True:
        time.sleep(interval)
        try:
            yield _read(client)
        except Unavailable as error:
            # An outage is what someone watching most wants to see the end of.
            yield error


def _as_json(reading: _Reading) -> dict[str, Any]:
    status, cluster, refused = reading
    waiting = cluster.waiting if cluster else ()
    return {
        **dataclasses.asdict(status),
        "hit_ratio": hit_ratio(*status.nodes),
        "replicated": not _unreplicated(status.nodes) if has_replicas(status.nodes) else None,
        "etcd": _etcd_health(cluster),
        "leader": (cluster and cluster.leader) or None,
        "waiting": [{"id": n.id, "address": n.address, "reason": n.reason} for n in waiting],
        "refused": dict(refused.most_common()),
    }


def _etcd_health(cluster: ClusterState | None) -> str:
    if cluster is None:
        return "unknown"
    if cluster.etcd_error:
        return f"unreachable ({cluster.etcd_error})"
    return f"alarmed ({', '.join(cluster.etcd_alarms)})" if cluster.etcd_alarms else "healthy"


def _control_lines(cluster: ClusterState | None) -> Iterator[Text]:
    health = f"etcd is {_etcd_health(cluster)}"
    if cluster is None or cluster.etcd_error:
        yield Text(printable(health), style="red" if cluster else "")
        return
    is_well = cluster.leader and not cluster.etcd_alarms
    leading = f"{health}, and {cluster.leader or 'no coordinator'} leads"
    yield Text(printable(leading), style="" if is_well else "red")
    for node in cluster.waiting:
        line = f"{node.id} at {node.address} waits to join: {node.reason}"
        yield Text(printable(line), style="yellow")


def _unreplicated(nodes: Sequence[NodeStatus]) -> list[str]:
    """Those that do not say count too: a node that is down, or of an older release."""
    return [node.id for node in nodes if not node.replicated]


def _replica_lines(nodes: Sequence[NodeStatus]) -> Iterator[Text]:
    if not has_replicas(nodes):
        return
    if lacking := _unreplicated(nodes):
        more = len(lacking) - _MOST_SHOWN
        names = ", ".join(lacking[:_MOST_SHOWN]) + (f" and {more} more" if more > 0 else "")
        yield Text(printable(f"replicas are not whole for {names}"), style="yellow")
    else:
        zones = len({node.zone for node in nodes})
        yield Text(
            f"replicas are whole, {'all in one zone' if zones == 1 else f'in {zones} zones'}"
        )


def _refusal_lines(refused: Counter[str]) -> Iterator[Text]:
    if refused:
        counts = ", ".join(
            f"{what} ({count:,})" for what, count in refused.most_common(_MOST_SHOWN)
        )
        more = ", and more: see --json" if len(refused) > _MOST_SHOWN else ""
        yield Text(printable(f"Redis clients were refused: {counts}{more}"), style="yellow")


def _render(
    reading: _Reading | Unavailable, screen: Console, *, bars: bool = False
) -> RenderableType:
    if isinstance(reading, Unavailable):
        return Text(printable(str(reading)), style="red")
    nodes = reading.status.nodes
    summary = (
        f"epoch {reading.status.epoch}, {len(nodes)} {'node' if len(nodes) == 1 else 'nodes'}, "
        f"{sum(node.items for node in nodes):,} items, "
        f"{format_size(sum(node.bytes for node in nodes))}, "
        f"hit ratio {percent(hit_ratio(*nodes))}"
    )
    table = node_table(nodes, screen, bars=bars)
    notes = *_control_lines(reading.cluster), *_refusal_lines(reading.refused)
    return Group(table, Text(summary), *_replica_lines(nodes), *notes)
