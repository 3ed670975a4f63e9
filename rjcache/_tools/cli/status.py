"""`status`: the members, their load against the bound, and the hit ratio."""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import typer
from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from rjcache import Client, NodeStatus, Status, Unavailable
from rjcache._core.sizes import format_size
from rjcache._net.clocks import run_blocking
from rjcache._tools.cli.options import Json, Target, Timeout, with_target
from rjcache._tools.cli.output import console, print_json, printable, tell
from rjcache.v1.node_pb2 import ClusterState

_STATE_STYLES = {"serving": "green", "settling": "yellow", "draining": "yellow"}
# A pipe has no width, and what goes into one must not be cut short.
_UNLIMITED_WIDTH = 1000
_BAR_WIDTH = 24
_NEARLY_FULL = 0.9


class _Reading(NamedTuple):
    status: Status
    cluster: ClusterState | None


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
    screen = console()
    if not screen.is_terminal:
        screen.width = _UNLIMITED_WIDTH
    with target.open("", timeout) as client:
        first = _read(client)
        readings = _readings(client, first, interval) if watch else iter([first])
        if watch and screen.is_terminal and not as_json:
            with Live(console=screen, auto_refresh=False) as live:
                for reading in readings:
                    live.update(_render(reading, bars=True), refresh=True)
            return
        for reading in readings:
            if isinstance(reading, Unavailable):
                tell(f"error: {reading}")
            elif as_json:
                print_json(_as_json(reading))
            else:
                screen.print(_render(reading))


def _read(client: Client) -> _Reading:
    return _Reading(client.status(), run_blocking(client._operations.cluster_status()))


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
    status, cluster = reading
    waiting = cluster.waiting if cluster else ()
    return {
        **dataclasses.asdict(status),
        "hit_ratio": _hit_ratio(*status.nodes),
        "etcd": _etcd_health(cluster),
        "leader": (cluster and cluster.leader) or None,
        "waiting": [{"id": n.id, "address": n.address, "reason": n.reason} for n in waiting],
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


def _render(reading: _Reading | Unavailable, *, bars: bool = False) -> RenderableType:
    if isinstance(reading, Unavailable):
        return Text(printable(str(reading)), style="red")
    nodes = reading.status.nodes
    # Nearly always nothing is lent, and a terminal has little width to spare.
    loans = ("lent", "borrowed") if any(n.lent or n.borrowed for n in nodes) else ()
    table = Table(
        Column("node", no_wrap=True),
        # On a narrow screen the bar gives way before the figures do.
        Column("load", max_width=_BAR_WIDTH) if bars else Column("address", no_wrap=True),
        *([Column(justify="right", no_wrap=True)] if bars else []),
        Column("state", no_wrap=True),
        *(
            Column(name, justify="right", overflow="fold", no_wrap=bars)
            for name in ("items/bound", "memory/bound", "requests", "hits", *loans)
        ),
        box=None,
        pad_edge=False,
        collapse_padding=True,
    )
    for node in nodes:
        state = Text(printable(node.state), style=_STATE_STYLES.get(node.state, "red"))
        if node.full:
            state.append(", full", style="yellow")
        middle = _bar(node) if bars else [printable(node.address)]
        table.add_row(printable(node.id), *middle, state, *_figures(node, loans))
    summary = (
        f"epoch {reading.status.epoch}, {len(nodes)} {'node' if len(nodes) == 1 else 'nodes'}, "
        f"{sum(node.items for node in nodes):,} items, "
        f"{format_size(sum(node.bytes for node in nodes))}, "
        f"hit ratio {_percent(_hit_ratio(*nodes))}"
    )
    return Group(table, Text(summary), *_control_lines(reading.cluster))


def _figures(node: NodeStatus, loans: Sequence[str]) -> list[str]:
    if node.store is None:
        return ["-"] * (4 + len(loans))
    item_bound, byte_bound = _bounds(node)
    return [
        f"{node.items:,}" + (f"/{item_bound:,}" if item_bound else ""),
        format_size(node.bytes) + (f"/{format_size(byte_bound)}" if byte_bound else ""),
        f"{node.requests:,}",
        _percent(_hit_ratio(node)),
        *(f"{getattr(node, name):,}" for name in loans),
    ]


def _bar(node: NodeStatus) -> list[RenderableType]:
    """The bar, which ends at the bound, and the figure, which may pass it."""
    if node.store is None:
        return ["", "-"]
    pairs = zip((node.items, node.bytes), _bounds(node), strict=True)
    load = max((used / bound for used, bound in pairs if bound), default=0.0)
    colour = "red" if load >= 1 else "yellow" if load >= _NEARLY_FULL else "green"
    bar = ProgressBar(total=1, completed=load, complete_style=colour, finished_style=colour)
    return [bar, f"{load:.0%}"]


def _bounds(node: NodeStatus) -> tuple[int | None, int | None]:
    return _tightest(node.item_bound, node.max_items), _tightest(node.byte_bound, node.max_memory)


def _tightest(*limits: int | None) -> int | None:
    return min(filter(None, limits), default=None)


def _hit_ratio(*nodes: NodeStatus) -> float | None:
    reads = sum(node.hits + node.misses for node in nodes)
    return sum(node.hits for node in nodes) / reads if reads else None


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"
