"""The paper's static experiment: objects go into bins that stay."""

from random import Random
from statistics import fmean

from rjcache._tools.simulate.bins import Bins, Samples, Setting, new_keys

_CURVE_POINTS = 20


def trial(setting: Setting, random: Random) -> Samples:
    names = setting.names
    bins = Bins(setting, names, random)
    first_full = setting.objects
    for placed, key in enumerate(new_keys(setting.objects, random), 1):
        name = bins.add(key)
        if placed < first_full and bins.is_full(name):
            first_full = placed
    samples: dict[str, list[float]] = {**bins.measure(), "first_full": [first_full]}
    if setting.bins > 1:
        orphans = bins.leave(random.choice(names))
        bins.make_room_for(setting.objects)
        costs = bins.costs(orphans, keep=True)
        samples |= {f"removal_{metric}": values for metric, values in costs.items()}
    return samples


def probability_variances(setting: Setting, trials: int, seed: int) -> dict[int, float]:
    """By number of full bins, the variance of the other bins' chances of the next object."""
    marks = sorted({setting.bins * point // _CURVE_POINTS for point in range(_CURVE_POINTS)})
    variances: dict[int, list[float]] = {mark: [] for mark in marks}
    random = Random(seed)
    for _ in range(trials):
        bins, full = Bins(setting, setting.names, random), 0
        for mark in marks:
            while full < mark:
                full += bins.is_full(bins.add(*new_keys(1, random)))
            pull = bins.ring.pull(bins.has_room)
            total, even = pull.total(), 1 / len(pull)
            variances[mark].append(fmean((part / total - even) ** 2 for part in pull.values()))
    return {mark: fmean(values) for mark, values in variances.items()}
