"""`simulate trace`: the paper's cache-miss experiment on a request log."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict, replace
from operator import itemgetter
from typing import Annotated, Any

import typer
from rich.table import Column, Table

from rjcache._tools.cli.log_options import with_layout
from rjcache._tools.cli.options import Json
from rjcache._tools.cli.output import console, print_json, tell
from rjcache._tools.cli.progress import with_progress
from rjcache._tools.simulate import misses
from rjcache._tools.simulate.algorithms import Algorithm
from rjcache._tools.simulate.misses import PRESETS, USUAL_VIRTUAL, Contender, Outcome, Setting
from rjcache._tools.traces import Layout, Request, Trace


class _OutOfOrder(ValueError):
    pass


def _override(text: str, **limits: Any) -> Any:
    return typer.Option(help=text, show_default="the preset's", **limits)


@with_layout
def trace(
    path: Annotated[
        str, typer.Argument(metavar="TRACE", help="The request log, or - for standard input.")
    ],
    preset: Annotated[str, typer.Option(help=f"The paper's: {', '.join(PRESETS)}.")] = "aol-3",
    servers: Annotated[int | None, _override("Servers.", min=1, max=10_000)] = None,
    cache_size: Annotated[int | None, _override("Objects that a server holds.", min=1)] = None,
    idle: Annotated[float | None, _override("Minutes unused until eviction.")] = None,
    serve: Annotated[float | None, _override("Minutes to serve a request.")] = None,
    recover: Annotated[float | None, _override("Minutes until a failed server is back.")] = None,
    concurrent: Annotated[int | None, _override("Requests a server bears at once.", min=1)] = None,
    algorithm: Annotated[
        list[Algorithm] | None, typer.Option(help="Repeat it for several.", show_default="all")
    ] = None,
    virtual: Annotated[int, typer.Option(help="Cells for each server.", min=1, max=1000)] = 1,
    trials: Annotated[int, typer.Option(help="Seeds for each algorithm.", min=1)] = 10,
    seed: Annotated[int, typer.Option(help="The first seed.")] = 0,
    rate: Annotated[
        float | None, typer.Option(help="Requests a second, in place of the log's own times.")
    ] = None,
    sort: Annotated[bool, typer.Option("--sort", help="Sort by time first, in memory.")] = False,
    as_json: Json = False,
    *,
    layout: Layout,
) -> None:
    """Count the misses and server failures that each algorithm gives on a request log."""
    if preset not in PRESETS:
        raise ValueError(f"there is no preset {preset!r}: choose from {', '.join(PRESETS)}")
    for name, number in (("idle", idle), ("serve", serve), ("recover", recover), ("rate", rate)):
        if number is not None and not 0 < number < math.inf:
            raise ValueError(f"--{name} must be above 0, not {number}")
    given = (servers, cache_size, idle, serve, recover, concurrent)
    setting = Setting._make(mine or its for mine, its in zip(given, PRESETS[preset], strict=True))
    chosen = [Contender(each, virtual) for each in algorithm or Algorithm]
    contenders = list(dict.fromkeys([*chosen, Contender(Algorithm.CHBL, USUAL_VIRTUAL)]))

    with Trace(path, replace(layout, wants_times=rate is None), note=tell, describe=tell) as log:

        def run(*, sorting: bool) -> Outcome:
            with closing(with_progress(log, "sorting" if sorting else "simulating")) as requests:
                timed = _timed(requests, rate, log.name)
                ordered = (
                    sorted(timed, key=itemgetter(0)) if sorting else _in_order(timed, log.name)
                )
                return misses.run(ordered, setting, contenders, range(seed, seed + trials))

        try:
            outcome = run(sorting=sort)
        except _OutOfOrder:
            # A pipe cannot be read again.
            if log.size is None:
                raise
            tell(f"{log.name} is not in time order, so it is being sorted in memory")
            outcome = run(sorting=True)
    if as_json:
        print_json({"setting": setting._asdict(), "trials": trials, **asdict(outcome)})
    else:
        _print(outcome, setting, trials)


def _timed(
    requests: Iterable[Request], rate: float | None, name: str
) -> Iterator[tuple[float, bytes]]:
    for number, request in enumerate(requests):
        time = number / rate if rate else request.time
        if time is None:
            raise ValueError(
                f"{name} has no times: give its requests a second with --rate, "
                "or name their column with --time-column"
            )
        yield time, request.key


def _in_order(timed: Iterable[tuple[float, bytes]], name: str) -> Iterator[tuple[float, bytes]]:
    latest = -math.inf
    for number, request in enumerate(timed, start=1):
        if request[0] < latest:
            raise _OutOfOrder(
                f"{name}: request {number:,} is earlier than the one before: add --sort"
            )
        latest = request[0]
        yield request


def _print(outcome: Outcome, setting: Setting, trials: int) -> None:
    print(
        f"{outcome.requests:,} requests on {setting.servers:,} servers of {setting.cache_size:,} "
        f"objects: {outcome.unavoidable_misses:,} misses are unavoidable."
    )
    print(f"Beyond those, the mean ± standard deviation of {trials} seeds:")
    numbers = [Column(name, justify="right") for name in ("virtual", "extra misses", "failures")]
    table = Table("algorithm", *numbers, box=None)
    for row in outcome.rows:
        table.add_row(
            row.algorithm,
            str(row.virtual),
            f"{row.extra_misses:,.1f} ± {row.extra_misses_std:,.1f}",
            f"{row.failures:,.1f} ± {row.failures_std:,.1f}",
        )
    console().print(table)
