import math
from collections import Counter
from functools import cache
from random import Random

import pytest

from rjcache._tools.simulate import dynamic, static
from rjcache._tools.simulate.algorithms import Algorithm, Array, build_ring
from rjcache._tools.simulate.bins import Setting, new_keys
from rjcache._tools.simulate.published import TRIALS, Published, published
from rjcache._tools.simulate.summary import summarize

BOUNDED = [Algorithm.RJCH, Algorithm.CHBL, Algorithm.REHASH]


@cache
def measured(algorithm, epsilon, trial=static.trial):
    return summarize(trial, Setting(1000, 100, epsilon, 1, algorithm), trials=10, seed=0)


@pytest.mark.parametrize("epsilon", [0.1, 0.3, 1, 3])
@pytest.mark.parametrize("metric", ["variance", "full_fraction"])
def test_rjch_balances_no_worse_than_chbl(metric, epsilon):
    ours, theirs = measured(Algorithm.RJCH, epsilon), measured(Algorithm.CHBL, epsilon)
    assert ours[metric].mean <= theirs[metric].mean


@pytest.mark.parametrize("epsilon", [0.1, 0.3, 1, 3])
def test_rjch_searches_at_most_one_plus_one_over_epsilon_bins(epsilon):
    assert 1 <= measured(Algorithm.RJCH, epsilon)["searches"].mean <= 1 + 1 / epsilon


def test_without_a_bound_nothing_overflows():
    unbounded = measured(Algorithm.CH, 0.1)
    assert unbounded["searches"] == (1, 0)
    assert unbounded["variance"].mean > 5 * measured(Algorithm.CHBL, 0.1)["variance"].mean


def test_overflow_cascades_under_chbl_alone():
    def curve(algorithm, array):
        setting = Setting(300, 100, 0.1, 20 if array is Array.SPARSE else 1, algorithm, array)
        return static.probability_variances(setting, trials=1, seed=0)

    cascading = curve(Algorithm.CHBL, Array.FILLED)
    assert cascading[0] < cascading[50] < cascading[90]
    assert max(curve(Algorithm.RJCH, Array.SPARSE).values()) == pytest.approx(0, abs=1e-20)


def test_the_sparse_array_and_the_filled_ring_agree():
    trials = 10
    filled, sparse = (
        summarize(static.trial, Setting(2000, 200, 0.3, 40, Algorithm.RJCH, array), trials, seed=0)
        for array in (Array.FILLED, Array.SPARSE)
    )
    for metric in ("variance", "full_fraction", "first_full"):
        error = math.hypot(filled[metric].std, sparse[metric].std) / math.sqrt(trials)
        assert filled[metric].mean == pytest.approx(sparse[metric].mean, abs=3 * error)
    assert filled["searches"].mean == pytest.approx(sparse["searches"].mean, rel=0.1)
    assert filled["steps"] == filled["searches"]
    assert sparse["steps"].mean == pytest.approx(sparse["searches"].mean * 2**20 / 8000, rel=0.1)


@pytest.mark.parametrize("algorithm", BOUNDED)
def test_assignment_probabilities_are_where_objects_go(algorithm):
    ring = build_ring(algorithm, "abcdef", 2, Array.FILLED, b"salt")
    has_room = "ace".__contains__
    landed = Counter(ring.place(key, has_room) for key in new_keys(5000, Random(0)))
    pull = ring.pull(has_room)
    assert set(pull) == set("ace")
    for name, part in pull.items():
        assert landed[name] / 5000 == pytest.approx(part / pull.total(), abs=0.025)


@pytest.mark.parametrize("algorithm", BOUNDED)
@pytest.mark.parametrize("trial", [static.trial, dynamic.trial, dynamic.trial_staying_put])
@pytest.mark.parametrize("bins", [1, 3])
def test_a_trial_ends_when_the_bins_left_are_too_few(algorithm, trial, bins):
    summary = summarize(trial, Setting(30, bins, 0.01, 1, algorithm), trials=5, seed=0)
    assert summary["full_fraction"].mean < 1


def test_new_bins_stay_light_when_objects_stay_put():
    staying = measured(Algorithm.CHBL, 0.1, dynamic.trial_staying_put)
    moving = measured(Algorithm.CHBL, 0.1, dynamic.trial)
    assert staying["full_fraction"].mean < moving["full_fraction"].mean


SAMPLE = [
    row
    for row in published()
    if (row.setting.objects, row.setting.epsilon, row.setting.virtual)
    in {(10_000, 0.3, 1), (3_000, 1, 7)}
]


@pytest.mark.parametrize(
    "row", SAMPLE, ids=lambda row: f"{row.experiment}-{row.setting.objects}-{row.setting.algorithm}"
)
def test_a_sample_of_the_papers_rows_is_met(row):
    ours = summarize(TRIALS[row.experiment], row.setting, trials=10, seed=0)
    assert [name for name in row.figures if not row.is_met(name, ours[name].mean)] == []


@pytest.mark.parametrize(
    ("experiment", "ours", "met"),
    [("static", 6.84, True), ("static", 6.86, False), ("dynamic", 7, True), ("dynamic", 6, False)],
)
def test_the_tolerance_is_the_deviation_plus_the_rounding(experiment, ours, met):
    row = Published(experiment, SAMPLE[0].setting, {"variance": "6.6±0.2"})
    assert row.is_met("variance", ours) is met
