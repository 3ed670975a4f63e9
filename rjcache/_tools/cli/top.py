"""`top`: the hottest keys, the largest, and use by namespace."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer
from rich.table import Column, Table

from rjcache._core.collections import type_name
from rjcache._core.keys import prefix_of
from rjcache._core.limits import LONGEST_SURVEY
from rjcache._core.sizes import format_size
from rjcache._net.clocks import run_blocking
from rjcache._tools.cli.options import TIMEOUT, Json, Target, Timeout, with_target
from rjcache._tools.cli.output import console, key_text, print_json, printable
from rjcache.v1.node_pb2 import Survey

Row = dict[str, Any]
# The columns that are not numbers.
_WORDS = ("namespace", "key", "type")


@with_target
def top(
    seconds: Annotated[
        float, typer.Option(min=0.1, max=LONGEST_SURVEY, help="How long to watch the requests.")
    ] = 2.0,
    rows: Annotated[int, typer.Option(min=1, max=100, help="How many in each list.")] = 10,
    timeout: Timeout = TIMEOUT,
    as_json: Json = False,
    *,
    target: Target,
) -> None:
    """Show the hottest keys, the largest, and use by namespace, from a sample."""
    with target.open("", timeout) as client:
        surveys = run_blocking(client._operations.survey(seconds))
    examined = min(survey.share_examined for survey in surveys)
    hottest, largest = _hottest(surveys)[:rows], _largest(surveys)[:rows]
    namespaces = _namespaces(surveys)[:rows]
    if as_json:
        lists = {"hottest": hottest, "largest": largest, "namespaces": namespaces}
        print_json({"sampled": True, "seconds": seconds, "share_examined": examined, **lists})
        return
    basis = "all entries" if examined == 1 else f"a sample of {examined:.0%} of the entries"
    _print(
        f"Hottest keys, from a sample of {seconds:g} s of requests",
        ["namespace", "key", "reads/s", "writes/s"],
        ([*_names(row), f"{row['reads']:,.1f}", f"{row['writes']:,.1f}"] for row in hottest),
    )
    _print(
        f"\nLargest values, from {basis}",
        ["namespace", "key", "type", "size"],
        ([*_names(row), row["type"], format_size(row["size"])] for row in largest),
    )
    _print(
        f"\nUse by namespace, from {basis}",
        ["namespace", "items", "keys and values"],
        ([*_names(row), f"{row['items']:,}", format_size(row["bytes"])] for row in namespaces),
    )


def _hottest(surveys: Sequence[Survey]) -> list[Row]:
    """Two nodes report one key if it moved meanwhile."""
    rows: dict[bytes, Row] = {}
    for hot in (hot for survey in surveys for hot in survey.hottest):
        row = rows.setdefault(hot.key, {**_named(hot.key), "reads": 0.0, "writes": 0.0})
        row["reads"] += hot.reads
        row["writes"] += hot.writes
    return sorted(rows.values(), key=lambda row: -row["reads"] - row["writes"])


def _largest(surveys: Sequence[Survey]) -> list[Row]:
    by_key = {large.key: large for survey in surveys for large in survey.largest}
    return [
        {**_named(large.key), "type": type_name(large.collection), "size": large.size}
        for large in sorted(by_key.values(), key=lambda large: -large.size)
    ]


def _namespaces(surveys: Sequence[Survey]) -> list[Row]:
    """Each node's counts are scaled up from the share that it examined."""
    items, sizes = Counter[bytes](), Counter[bytes]()
    for survey in surveys:
        for namespace in survey.namespaces:
            items[namespace.name] += round(namespace.items / survey.share_examined)
            sizes[namespace.name] += round(namespace.bytes / survey.share_examined)
    return [
        {"namespace": key_text(name), "items": items[name], "bytes": size}
        for name, size in sizes.most_common()
    ]


def _named(key: bytes) -> Row:
    prefix = prefix_of(key)
    return {"namespace": key_text(prefix[1:]), "key": key_text(key[len(prefix) :])}


def _names(row: Row) -> list[str]:
    key = [printable(row["key"])] if "key" in row else []
    return [printable(row["namespace"]) or "(default)", *key]


def _print(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    columns = (
        Column(name, overflow="fold", justify="left" if name in _WORDS else "right")
        for name in headings
    )
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    print(title, flush=True)
    console(wide_in_a_pipe=True).print(table if table.row_count else "none")
