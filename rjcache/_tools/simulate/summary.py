"""Many trials of one setting, as a mean and a standard deviation for each measure."""

import math
from collections import defaultdict
from collections.abc import Callable
from random import Random
from statistics import fmean
from typing import NamedTuple

from rjcache._tools.simulate.bins import Samples, Setting

Trial = Callable[[Setting, Random], Samples]


class Figure(NamedTuple):
    mean: float
    std: float


Summary = dict[str, Figure]


def summarize(trial: Trial, setting: Setting, trials: int, seed: int) -> Summary:
    samples: Samples = defaultdict(list)
    for number in range(trials):
        for metric, values in trial(setting, Random(f"{seed}/{number}")).items():
            samples[metric] += values
    return {metric: _figure(values) for metric, values in samples.items() if values}


def _figure(values: list[float]) -> Figure:
    mean = fmean(values)
    return Figure(mean, math.sqrt(fmean((value - mean) ** 2 for value in values)))
