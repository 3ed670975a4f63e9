"""The table of nodes that `status` shows."""

from collections.abc import Callable, Sequence

from rich.console import Console, Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from rjcache import NodeStatus
from rjcache._core.sizes import format_size
from rjcache._tools.cli.output import UNLIMITED_WIDTH, printable

_STATE_STYLES = {"serving": "green", "settling": "yellow", "draining": "yellow"}
_BAR_WIDTH = 24
_NEARLY_FULL = 0.9

# By heading: a node's figure, or None if it gave none.
_Figures = dict[str, Callable[[NodeStatus], str | None]]


def node_table(nodes: Sequence[NodeStatus], screen: Console, *, bars: bool) -> RenderableType:
    """Several tables, where one would be wider than the screen."""
    load, replicas = _load_figures(nodes), _replica_figures(nodes)
    activity = _activity_figures(nodes)
    whole = _with_states(nodes, load | replicas | activity, bars)
    unlimited = screen.options.update_width(UNLIMITED_WIDTH)
    if screen.measure(whole, options=unlimited).maximum <= screen.width:
        return whole
    rest = (_without_states(nodes, figures) for figures in (replicas, activity) if figures)
    return Group(_with_states(nodes, load, bars), *rest)


def has_replicas(nodes: Sequence[NodeStatus]) -> bool:
    return any(node.replicated is not None for node in nodes)


def hit_ratio(*nodes: NodeStatus) -> float | None:
    reads = sum(node.hits + node.misses for node in nodes)
    return sum(node.hits for node in nodes) / reads if reads else None


def percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"


def _load_figures(nodes: Sequence[NodeStatus]) -> _Figures:
    figures: _Figures = {"items": lambda node: f"{node.items:,}"}
    if any(node.max_items for node in nodes):
        figures = {
            "items/limit": lambda node: f"{node.items:,}/{_count(node.max_items) or '-'}",
            "item bound": lambda node: _count(_bounds(node)[0]),
        }
    return figures | {
        "memory/limit": lambda node: f"{format_size(node.bytes)}/{format_size(node.max_memory)}",
        "bound": lambda node: format_size(_bounds(node)[1] or 0),
    }


def _replica_figures(nodes: Sequence[NodeStatus]) -> _Figures:
    if not has_replicas(nodes):
        return {}
    return {
        "zone": lambda node: node.zone and printable(node.zone),
        "replicated": lambda node: {True: "yes", False: "no", None: None}[node.replicated],
        "replicas": lambda node: _count(node.replica_items),
    }


def _activity_figures(nodes: Sequence[NodeStatus]) -> _Figures:
    figures: _Figures = {
        "req/s": lambda node: f"{node.request_rate:,.0f}",
        "requests": lambda node: _count(node.requests),
        "hits": lambda node: percent(hit_ratio(node)),
        "evictions": lambda node: _count(node.evictions),
        "uptime": lambda node: None if node.uptime is None else _duration(node.uptime),
        "version": lambda node: node.version and printable(node.version),
    }
    # Nearly always nothing is lent, and a terminal has little width to spare.
    if any(node.lent or node.borrowed for node in nodes):
        figures["lent"] = lambda node: _count(node.lent)
        figures["borrowed"] = lambda node: _count(node.borrowed)
    return figures


def _with_states(nodes: Sequence[NodeStatus], figures: _Figures, bars: bool) -> Table:
    # On a narrow screen the bar gives way before the figures do.
    load = [Column("load", max_width=_BAR_WIDTH), Column(justify="right", no_wrap=True)]
    middle = load if bars else [Column("address", overflow="fold")]
    table = _table([*middle, Column("state", no_wrap=True)], figures)
    for node in nodes:
        state = Text(printable(node.state), style=_STATE_STYLES.get(node.state, "red"))
        if node.full:
            state.append(", full", style="yellow")
        cells = _bar(node) if bars else [printable(node.address)]
        table.add_row(printable(node.id), *cells, state, *_cells(node, figures))
    return table


def _without_states(nodes: Sequence[NodeStatus], figures: _Figures) -> Table:
    table = _table([], figures)
    for node in nodes:
        table.add_row(printable(node.id), *_cells(node, figures))
    return table


def _table(first: Sequence[Column], figures: _Figures) -> Table:
    rest = (Column(name, justify="right", no_wrap=True) for name in figures)
    return Table(Column("node", no_wrap=True), *first, *rest, box=None, pad_edge=False)


def _cells(node: NodeStatus, figures: _Figures) -> list[str]:
    return [(node.store and figure(node)) or "-" for figure in figures.values()]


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


def _count(number: int | None) -> str | None:
    return None if number is None else f"{number:,}"


def _duration(seconds: float) -> str:
    for unit, length in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f}{unit}"
    return f"{seconds:.0f}s"
