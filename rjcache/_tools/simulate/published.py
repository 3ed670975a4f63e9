"""The figures of the paper's tables, and what it takes to meet one."""

import csv
from decimal import Decimal
from importlib.resources import files
from typing import NamedTuple

from rjcache._tools.simulate import dynamic, static
from rjcache._tools.simulate.algorithms import Algorithm
from rjcache._tools.simulate.bins import Setting
from rjcache._tools.simulate.summary import Trial

METRICS = ("variance", "full_fraction", "searches", "first_full")
TRIALS: dict[str, Trial] = {"static": static.trial, "dynamic": dynamic.trial}
_ALLOWANCES = {"static": 1, "dynamic": 2}


class Published(NamedTuple):
    experiment: str
    setting: Setting
    figures: dict[str, str]  # "mean±std", with the digits that the paper prints.

    def is_met(self, metric: str, ours: float) -> bool:
        """Within the standard deviation plus half of the last digit; twice that if dynamic."""
        mean, _, std = self.figures[metric].partition("±")
        rounding = 0.5 * 10.0 ** int(Decimal(mean).as_tuple().exponent)
        tolerance = _ALLOWANCES[self.experiment] * (float(std or 0) + rounding)
        return abs(ours - float(mean)) <= tolerance


def published() -> list[Published]:
    text = files("rjcache._tools.simulate").joinpath("published.csv").read_text(encoding="utf-8")
    return [
        Published(
            row["experiment"],
            Setting(
                int(row["objects"]),
                int(row["bins"]),
                float(row["epsilon"]),
                int(row["virtual"]),
                Algorithm(row["algorithm"]),
            ),
            {metric: row[metric] for metric in METRICS if row[metric]},
        )
        for row in csv.DictReader(text.splitlines())
    ]
