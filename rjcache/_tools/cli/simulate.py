"""`rjcache simulate`: the paper's experiments."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import typer
from rich.progress import track

from rjcache._command import with_options
from rjcache._tools.cli.options import Json
from rjcache._tools.cli.output import console, print_json, tell
from rjcache._tools.simulate import dynamic, plots, static
from rjcache._tools.simulate.algorithms import Algorithm, Array
from rjcache._tools.simulate.bins import Setting
from rjcache._tools.simulate.summary import Summary, Trial, summarize

app = typer.Typer(help="Run the paper's experiments. No cluster is needed.", no_args_is_help=True)

Value = TypeVar("Value")

_EPSILONS = "0.1,0.3,1,3"
_ALGORITHMS = "rjch,chbl"
_NAMES = ", ".join(Algorithm)
_SEVERAL = "Repeat the option, or use commas, for several."

Objects = Annotated[int, typer.Option(min=1, help="Objects to place.")]
BinCount = Annotated[int, typer.Option(min=1, help="Bins to place them in.")]
Epsilons = Annotated[
    list[str] | None,
    typer.Option(help=f"A bin holds 1 + ε times the mean. {_SEVERAL}", show_default=_EPSILONS),
]
Algorithms = Annotated[
    list[str] | None, typer.Option(help=f"{_NAMES}. {_SEVERAL}", show_default=_ALGORITHMS)
]
Virtual = Annotated[int, typer.Option(min=1, help="Cells for each bin.")]
Ring = Annotated[Array, typer.Option(help="RJ-CH's array: the live ring, or the paper's (slow).")]
Trials = Annotated[int, typer.Option(min=1, help="Trials of each setting.")]
Seed = Annotated[int, typer.Option(min=0, help="Fixes every figure but the times.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", dir_okay=False, help="Draw the figures.")
]


class _Plan(NamedTuple):
    settings: list[Setting]
    trials: int
    seed: int
    plot: Path | None
    as_json: bool


def _plan(
    objects: Objects = 10_000,
    bins: BinCount = 1_000,
    epsilon: Epsilons = None,
    algorithm: Algorithms = None,
    virtual: Virtual = 1,
    ring: Ring = Array.FILLED,
    trials: Trials = 20,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> _Plan:
    epsilons = _several(epsilon or [_EPSILONS], float, "--epsilon", "a number")
    algorithms = _several(algorithm or [_ALGORITHMS], Algorithm, "--algorithm", f"one of {_NAMES}")
    settings = [
        Setting(objects, bins, slack, virtual, each, ring)
        for slack, each in product(epsilons, algorithms)
    ]
    if plot:
        plots.check_can_draw(plot)
    return _Plan(settings, trials, seed, plot, as_json)


@app.command("static")
@with_options("plan", _plan)
def simulate_static(*, plan: _Plan) -> None:
    """Place objects in bins, and measure the balance and the cost of one more."""
    _run("static", static.trial, plan)


@app.command("dynamic")
@with_options("plan", _plan)
def simulate_dynamic(
    stay_put: Annotated[
        bool, typer.Option("--stay-put", help="Move an object only when its bin leaves (slow).")
    ] = False,
    *,
    plan: _Plan,
) -> None:
    """Let objects and bins come and go, then measure."""
    _run("dynamic", dynamic.trial_staying_put if stay_put else dynamic.trial, plan)


def _several(
    given: list[str], parse: Callable[[str], Value], option: str, expected: str
) -> list[Value]:
    values = []
    for word in ",".join(given).split(","):
        try:
            values.append(parse(word.strip().lower()))
        except ValueError:
            raise typer.BadParameter(f"{word!r} is not {expected}", param_hint=option) from None
    return list(dict.fromkeys(values))


def _run(experiment: str, trial: Trial, plan: _Plan) -> None:
    settings, trials, seed, plot, as_json = plan
    screen = console(stderr=True)
    shown = track(
        settings, "Simulating", console=screen, transient=True, disable=not screen.is_terminal
    )
    results = {setting: summarize(trial, setting, trials, seed) for setting in shown}
    _report(experiment, results, as_json)
    if plot:
        curves = plots.probability_curves(settings, trials, seed) if experiment == "static" else {}
        plots.draw(plot, results, curves)
        tell(f"Drew {plot}.")


def _report(experiment: str, results: dict[Setting, Summary], as_json: bool) -> None:
    if not as_json:
        epsilons = dict.fromkeys(setting.epsilon for setting in results)
        print("\n\n".join(_table(results, epsilon) for epsilon in epsilons), flush=True)
        return
    print_json(
        [
            {
                "experiment": experiment,
                "metric": metric,
                "objects": setting.objects,
                "bins": setting.bins,
                "epsilon": setting.epsilon,
                "virtual": setting.virtual,
                "algorithm": setting.algorithm.value,
                **figure._asdict(),
            }
            for setting, summary in results.items()
            for metric, figure in summary.items()
        ]
    )


def _table(results: dict[Setting, Summary], epsilon: float) -> str:
    columns = [setting for setting in results if setting.epsilon == epsilon]
    heading = f"ε = {epsilon:g}, capacity {columns[0].capacity:,}"
    rows = [[heading, *(setting.algorithm.value for setting in columns)]]
    for metric, title in plots.TITLES.items():
        figures = [results[setting].get(metric) for setting in columns]
        if any(figures):
            cells = (f"{_short(f.mean)} ± {_short(f.std)}" if f else "-" for f in figures)
            rows.append([title, *cells])
    return "\n".join(
        title.ljust(38) + "".join(f" {cell:>17}" for cell in cells) for title, *cells in rows
    )


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.{3 if number < 1 else 2}f}"
