"""`python -m benchmarks [PART...]`."""

import sys
import time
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
    report,
    scale,
    scripts,
    servers,
    skew,
    speed,
    warmth,
)
from benchmarks.figures import FULL, QUICK, Figure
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
}


@app.command()
def bench(
    parts: Annotated[list[Part] | None, typer.Argument(show_default="all")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only check that it runs.")] = False,
    out: Annotated[Path, typer.Option(help="For the JSON and the chart.")] = Path("build/bench"),
    released: Annotated[
        Path | None,
        typer.Option(exists=True, help="A Python that has the first release installed."),
    ] = None,
) -> None:
    """Measure rjcache beside memcached and Redis. Run nothing else on the machine meanwhile."""
    servers.check_installed()
    out.mkdir(parents=True, exist_ok=True)
    effort = (QUICK if quick else FULL)._replace(
        released_python=str(released.absolute()) if released else None
    )
    speeds: list[speed.Speed] = []
    figures: list[Figure] = []
    for part in parts or Part:
        print(f"measuring {part}", file=sys.stderr)
        start, stolen = time.monotonic(), servers.stolen_seconds()
        if part is Part.SPEED:
            speeds, ratios = speed.measure(effort)
            figures += ratios
            report.draw_chart(out / "speed.png", speeds)
        else:
            figures += _MEASURES[part](effort)
        share = (servers.stolen_seconds() - stolen) / (time.monotonic() - start)
        figures.append(Figure(f"time stolen by the host, during {part}", 100 * share, "%"))
    report.print_tables(speeds, figures)
    report.write_json(out / "results.json", speeds, figures)


if __name__ == "__main__":
    _command.run(app)
