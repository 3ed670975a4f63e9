"""`python -m benchmarks [PART...]`."""

import sys
import time
from collections.abc import Mapping
from enum import StrEnum, auto
from pathlib import Path
from typing import Annotated

import typer

from benchmarks import (
    collections,
    cpu,
    failure,
    limit,
    memory,
    near,
    overload,
    prefixes,
    redis_protocol,
    replicas,
    report,
    scale,
    scripts,
    servers,
    skew,
    speed,
    warmth,
)
from benchmarks.figures import FULL, QUICK, Figure, Measure
from benchmarks.rates import Speed
from rjcache import _command

app = typer.Typer(add_completion=False)


class Part(StrEnum):
    SPEED = auto()
    NEAR = auto()
    REDIS = auto()
    SCRIPTS = auto()
    COLLECTIONS = auto()
    CPU = auto()
    MEMORY = auto()
    HANDOFF = auto()
    LIMIT = auto()
    PREFIXES = auto()
    SCALE = auto()
    SKEW = auto()
    FAILURE = auto()
    OVERLOAD = auto()
    WARMTH = auto()
    REPLICAS = auto()


_MEASURES = {
    Part.MEMORY: memory.measure,
    Part.NEAR: near.measure,
    Part.REDIS: redis_protocol.measure,
    Part.SCRIPTS: scripts.measure,
    Part.COLLECTIONS: collections.measure,
    Part.CPU: cpu.measure,
    Part.HANDOFF: memory.measure_hand_off,
    Part.LIMIT: limit.measure,
    Part.PREFIXES: prefixes.measure,
    Part.SCALE: scale.measure,
    Part.SKEW: skew.measure,
    Part.FAILURE: failure.measure,
    Part.OVERLOAD: overload.measure,
    Part.WARMTH: warmth.measure,
    Part.REPLICAS: replicas.measure,
}
_GROUPS: dict[Part, Mapping[str, Measure]] = {
    Part.COLLECTIONS: collections.GROUPS,
    Part.REPLICAS: replicas.GROUPS,
}


@app.command()
def bench(
    parts: Annotated[list[Part] | None, typer.Argument(show_default="all")] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Just this group of `collections` or `replicas`.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only check that it runs.")] = False,
    out: Annotated[Path, typer.Option(help="For the JSON and the chart.")] = Path("build/bench"),
    released: Annotated[
        Path | None,
        typer.Option(exists=True, help="A Python that has the first release installed."),
    ] = None,
) -> None:
    """Measure rjcache beside memcached and Redis. Run nothing else on the machine meanwhile."""
    if only:
        _check_groups(parts or list(Part), only)
    servers.check_installed()
    out.mkdir(parents=True, exist_ok=True)
    effort = (QUICK if quick else FULL)._replace(
        released_python=str(released.absolute()) if released else None
    )
    speeds: list[Speed] = []
    figures: list[Figure] = []
    for part in parts or Part:
        print(f"measuring {part}", file=sys.stderr)
        start, stolen = time.monotonic(), servers.stolen_seconds()
        if part is Part.SPEED:
            speeds, ratios = speed.measure(effort)
            figures += ratios
            report.draw_chart(out / "speed.png", speeds)
        elif only:
            figures += [figure for group in only for figure in _GROUPS[part][group](effort)]
        else:
            figures += _MEASURES[part](effort)
        share = (servers.stolen_seconds() - stolen) / (time.monotonic() - start)
        figures.append(Figure(f"time stolen by the host, during {part}", 100 * share, "%"))
    report.print_tables(speeds, figures)
    report.write_json(out / "results.json", speeds, figures)


def _check_groups(parts: list[Part], groups: list[str]) -> None:
    for part in parts:
        if not set(groups) <= _GROUPS.get(part, {}).keys():
            names = ", ".join(_GROUPS.get(part, ["none"]))
            raise typer.BadParameter(f"the groups of {part} are: {names}", param_hint="--only")


if __name__ == "__main__":
    _command.run(app)
