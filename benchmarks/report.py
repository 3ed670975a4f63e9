"""The results as tables, JSON and a chart."""

import json
import os
import platform
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Column, Table

from benchmarks.figures import Figure
from benchmarks.rates import Speed


def print_tables(speeds: Sequence[Speed], figures: Sequence[Figure]) -> None:
    console = Console(width=140)
    if speeds:
        numbers = ("Keys a second", "p50, µs", "p99, µs", "Server CPU a key, µs")
        table = _table(["Work", "Client"], numbers)
        for each in speeds:
            counts = (f"{n:,.0f}" for n in (each.keys_a_second, each.p50_us, each.p99_us))
            table.add_row(each.work, each.client, *counts, f"{each.server_cpu_us_a_key:,.1f}")
        console.print(table)
    table = _table(["Figure"], ["Measured", "Target", "Met"])
    for figure in figures:
        bounds = (("≥", figure.at_least), ("≤", figure.at_most))
        target = "".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
        met = {True: "yes", False: "NO", None: ""}[figure.is_met]
        digits = 2 if figure.value < 10 else 1 if figure.value < 100 else 0
        table.add_row(figure.name, f"{figure.value:,.{digits}f} {figure.unit}", target, met)
    console.print(table)


def write_json(path: Path, speeds: Sequence[Speed], figures: Sequence[Figure]) -> None:
    results = {
        "machine": {"cores": os.cpu_count(), "python": platform.python_version()},
        "speeds": [asdict(speed) for speed in speeds],
        "figures": [{**asdict(figure), "met": figure.is_met} for figure in figures],
    }
    path.write_text(json.dumps(results, indent=2) + "\n")


def draw_chart(path: Path, speeds: Sequence[Speed]) -> None:
    from matplotlib.figure import Figure as Chart

    works = list(dict.fromkeys(speed.work for speed in speeds))
    chart = Chart(figsize=(11, 1.9 * ((len(works) + 1) // 2)), layout="constrained")
    chart.suptitle("Keys a second from one Python process (median of the rounds)")
    for position, work in enumerate(works, start=1):
        axes = chart.add_subplot((len(works) + 1) // 2, 2, position)
        shown = [speed for speed in reversed(speeds) if speed.work == work]
        bars = axes.barh(
            [speed.client for speed in shown],
            [speed.keys_a_second for speed in shown],
            color=["#1f6fb2" if "rjcache" in speed.client else "#a9b1ba" for speed in shown],
        )
        axes.bar_label(bars, fmt="{:,.0f}", padding=3)
        axes.set_title(work, loc="left", fontweight="bold")
        axes.margins(x=0.18)
        axes.set_xticks([])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    chart.savefig(path, dpi=90)


def _table(texts: Sequence[str], numbers: Sequence[str]) -> Table:
    return Table(*texts, *(Column(name, justify="right") for name in numbers), box=box.MARKDOWN)
