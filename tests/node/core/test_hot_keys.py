"""The sketch of hot keys, and the plan made from it."""

import random

import pytest

from rjcache_node.core.lending.hot_keys import (
    LEAST_SAMPLES,
    MOST_BORROWERS,
    READS_PER_WRITE,
    KeyRates,
    Sketch,
    plan_loans,
)

MEAN, BOUND = 1000, 1250


def test_the_sketch_gives_steady_rates_a_second():
    sketch = Sketch()
    for _ in range(5):
        for _ in range(100):
            sketch.count(b"key", 3, 1)
        rates = sketch.age(0.25, rate=400)[b"key"]
        assert (rates.reads, rates.writes) == pytest.approx((1200, 400))


def test_the_sketch_finds_a_hot_key_among_many_in_256_counters():
    sketch, rng = Sketch(), random.Random(0)
    for number in range(20_000):
        sketch.count(b"hot" if rng.random() < 0.1 else b"%d" % number, 1, 0)
    key_rates = sketch.age(1, rate=20_000)
    assert len(key_rates) <= 256
    assert key_rates[b"hot"].reads == pytest.approx(2000, rel=0.1)


def test_sampling_does_not_fall_in_step_with_a_loop():
    sketch = Sketch()
    sketch.age(0.001, rate=20_000)
    for number in range(50_000):
        sketch.count(b"%d" % (number % 10), 1, 0)
    key_rates = sketch.age(1, rate=20_000).values()
    assert [rates.reads for rates in key_rates] == pytest.approx([5000] * 10, rel=0.2)
    assert sum(rates.samples for rates in key_rates) == pytest.approx(5000, rel=0.1)


def test_the_sketch_forgets_a_key_that_nobody_asks_for():
    sketch = Sketch()
    for _ in range(100):
        sketch.count(b"key", 1, 0)
    assert [bool(sketch.age(0.25, rate=0)) for _ in range(12)][::11] == [True, False]


def read(rate, writes=0, samples=100):
    return KeyRates(rate, writes, samples)


def plan(key_rates, rate, lent=(), willing=1000):
    def borrowers_for(key, wanted):
        return tuple(range(min(wanted, willing)))

    return plan_loans(key_rates, lent, borrowers_for, rate, MEAN, BOUND)


def test_a_home_within_the_bound_lends_nothing_new():
    assert plan({b"hot": read(900)}, rate=BOUND) == {}


def test_only_as_many_of_the_hottest_keys_are_lent_as_it_takes():
    key_rates = {b"third": read(300), b"first": read(900), b"second": read(600)}
    assert set(plan(key_rates, rate=1900)) == {b"first"}
    assert set(plan(key_rates, rate=2400)) == {b"first", b"second"}


def test_a_hotter_key_gets_more_borrowers_up_to_a_limit():
    counts = [len(plan({b"k": read(rate)}, MEAN + rate)[b"k"]) for rate in (300, 900, 10**6)]
    assert counts[0] < counts[1] < counts[2] == MOST_BORROWERS
    assert 300 / counts[0] < BOUND - MEAN


@pytest.mark.parametrize(
    ("rates", "is_lent"),
    [
        (read(2000, writes=2000 / READS_PER_WRITE), True),
        (read(2000, writes=2000 / READS_PER_WRITE + 1), False),
        (read(2000, samples=LEAST_SAMPLES), True),
        (read(2000, samples=LEAST_SAMPLES - 1), False),
        (read(5), False),
    ],
)
def test_a_key_must_be_hot_beyond_chance_and_seldom_written(rates, is_lent):
    assert bool(plan({b"k": rates}, rate=3000)) == is_lent


def test_a_key_with_nobody_to_borrow_it_is_not_lent():
    assert plan({b"k": read(2000)}, rate=3000, willing=0) == {}


def test_a_loan_lasts_until_its_key_cools_or_is_written_often():
    key_rates = {b"hot": read(2000), b"cool": read(5), b"written": read(2000, writes=500)}
    assert set(plan(key_rates, rate=MEAN, lent=[*key_rates, b"forgotten"])) == {b"hot"}
