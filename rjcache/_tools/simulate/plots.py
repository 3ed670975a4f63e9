"""The paper's figures. matplotlib is optional, so it is imported only to draw."""

from collections.abc import Mapping
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING

from rjcache._tools.simulate.algorithms import Algorithm
from rjcache._tools.simulate.bins import Setting
from rjcache._tools.simulate.static import probability_variances
from rjcache._tools.simulate.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLES = {
    "variance": "Variance of loads",
    "full_fraction": "Share of bins full",
    "first_full": "Objects until a bin is full",
    "searches": "One more object: bins searched",
    "steps": "One more object: array steps",
    "microseconds": "One more object: µs",
    "removal_searches": "Object of a removed bin: bins searched",
    "removal_steps": "Object of a removed bin: array steps",
    "removal_microseconds": "Object of a removed bin: µs",
}
_LABELS = {
    Algorithm.RJCH: "RJ-CH: random jump consistent hashing",
    Algorithm.CHBL: "CH-BL: consistent hashing with bounded loads",
    Algorithm.REHASH: "Simple rehashing",
    Algorithm.CH: "Consistent hashing with no bound",
}
_LINEAR = ("variance", "full_fraction", "first_full")
_FORMATS = (".png", ".svg", ".pdf")
_COLUMNS = 3
_MOST_CURVE_TRIALS = 20

Curves = dict[Setting, dict[int, float]]


def check_can_draw(path: Path) -> None:
    """Called first, so that a long run does not end in an error."""
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: install it, or rjcache's `plot` extra")
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot {path}: the name must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no directory {path.parent}")


def probability_curves(settings: list[Setting], trials: int, seed: int) -> Curves:
    """One for each bounded algorithm, at the least ε."""
    least = min(setting.epsilon for setting in settings)
    return {
        setting: probability_variances(setting, min(trials, _MOST_CURVE_TRIALS), seed)
        for setting in settings
        if setting.epsilon == least and setting.algorithm is not Algorithm.CH
    }


def draw(path: Path, results: Mapping[Setting, Summary], curves: Curves) -> None:
    from matplotlib.figure import Figure

    metrics = [name for name in TITLES if any(name in summary for summary in results.values())]
    rows = -(-(len(metrics) + bool(curves)) // _COLUMNS)
    figure = Figure(figsize=(4 * _COLUMNS, 2.7 * rows), layout="constrained")
    for position, metric in enumerate(metrics, 1):
        _draw_bars(figure.add_subplot(rows, _COLUMNS, position), metric, results)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    if curves:
        _draw_curves(figure.add_subplot(rows, _COLUMNS, len(metrics) + 1), curves)
    figure.savefig(path, dpi=80)


def _draw_bars(axes: "Axes", metric: str, results: Mapping[Setting, Summary]) -> None:
    """Bars side by side. As lines, two algorithms that agree would hide one another."""
    epsilons = sorted({setting.epsilon for setting in results})
    algorithms = [each for each in Algorithm if any(s.algorithm is each for s in results)]
    width = 1 / (len(algorithms) + 1)
    for order, algorithm in enumerate(algorithms):
        shift = (order - (len(algorithms) - 1) / 2) * width
        means = {
            epsilons.index(setting.epsilon) + shift: summary[metric].mean
            for setting, summary in results.items()
            if setting.algorithm is algorithm and metric in summary
        }
        colour, label = _colour(algorithm), _LABELS[algorithm]
        axes.bar(list(means), list(means.values()), width, color=colour, label=label)
    axes.set(title=TITLES[metric], xlabel="ε")
    axes.set_xticks(range(len(epsilons)), [f"{epsilon:g}" for epsilon in epsilons])
    if metric not in _LINEAR:
        axes.set_yscale("log")
        # Otherwise the least value's bar would have no height.
        axes.set_ylim(bottom=axes.get_ylim()[0] / 2)


def _draw_curves(axes: "Axes", curves: Curves) -> None:
    axes.set(title="Variance of assignment probabilities", xlabel="full bins")
    for (setting, curve), style in zip(curves.items(), cycle(("-", "--", ":"))):
        axes.plot(list(curve), list(curve.values()), style, color=_colour(setting.algorithm))
    # Logarithmic, but with a place for the zero that RJ-CH has on the sparse array.
    axes.set_yscale("symlog", linthresh=1e-4 / next(iter(curves)).bins ** 2)


def _colour(algorithm: Algorithm) -> str:
    return f"C{list(Algorithm).index(algorithm)}"
