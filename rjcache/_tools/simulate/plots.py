"""The paper's figures. matplotlib is optional, so it is imported only to draw."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from rjcache._tools.simulate.algorithms import Algorithm
from rjcache._tools.simulate.bins import Setting
from rjcache._tools.simulate.static import probability_variances
from rjcache._tools.simulate.summary import Summary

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
    ordered = sorted(results, key=lambda setting: setting.epsilon)
    for position, metric in enumerate(metrics, 1):
        axes = figure.add_subplot(rows, _COLUMNS, position)
        axes.set(title=TITLES[metric], xlabel="ε", yscale="linear" if metric in _LINEAR else "log")
        for algorithm in Algorithm:
            line = [s for s in ordered if s.algorithm is algorithm and metric in results[s]]
            if line:
                means = [results[setting][metric].mean for setting in line]
                epsilons = [setting.epsilon for setting in line]
                axes.plot(epsilons, means, ".-", color=_colour(algorithm), label=algorithm.value)
    figure.axes[0].legend()
    if curves:
        axes = figure.add_subplot(rows, _COLUMNS, len(metrics) + 1)
        axes.set(title="Variance of assignment probabilities", xlabel="full bins")
        for setting, curve in curves.items():
            axes.plot(list(curve), list(curve.values()), color=_colour(setting.algorithm))
        # Logarithmic, but with a place for the zero that RJ-CH has on the sparse array.
        axes.set_yscale("symlog", linthresh=1e-4 / ordered[0].bins ** 2)
    figure.savefig(path, dpi=70)


def _colour(algorithm: Algorithm) -> str:
    return f"C{list(Algorithm).index(algorithm)}"
