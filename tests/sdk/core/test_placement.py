import random
from collections import Counter
from fractions import Fraction

import pytest

from rjcache._core.cluster.dealing import deal
from rjcache._core.cluster.placement import bound, jump, murmur3, place, walk


def test_the_hash_is_murmur3_x86_32():
    assert murmur3(b"", 1) == 0x514E28B7
    assert murmur3(b"Hello, world!", 0x9747B28C) == 0x24884CBA


def test_a_jump_is_the_hash_seeded_with_the_attempt():
    assert jump(b"Hello, world!", 0x9747B28C, 16_384) == 0x24884CBA % 16_384


@pytest.mark.parametrize("length", range(1, 9))
def test_jumps_use_both_halves_of_the_ring_whatever_the_keys_length(length):
    rng = random.Random(length)
    keys = [rng.randbytes(length) for _ in range(1000)]
    assert 400 < sum(jump(key, length, 16_384) % 2 for key in keys) < 600


@pytest.mark.parametrize(
    ("objects", "bins", "epsilon", "expected"),
    [
        (50, 1, 0.1, 55),
        (10_000, 1000, 0.1, 11),
        (10_000, 1000, 0.3, 13),
        (7, 3, 0, 3),
        (0, 5, 1, 0),
    ],
)
def test_the_bound_is_exact(objects, bins, epsilon, expected):
    assert bound(objects, Fraction(1, bins), epsilon) == expected


def test_a_walk_passes_over_empty_cells():
    owners = [None] * 64
    owners[5], owners[40] = "a", "b"
    cells = [jump(b"key", attempt, 64) for attempt in range(1000)]
    assert list(walk(b"key", owners, 1000)) == [owners[c] for c in cells if c in (5, 40)]


def test_what_a_full_bin_turns_away_spreads_evenly():
    owners = deal([None] * 16_384, dict.fromkeys("abcde", 1))
    keys = [key for key in map(b"%d".__mod__, range(40_000)) if next(walk(key, owners)) == "a"]
    taken = Counter(place(key, owners, lambda bin_: bin_ != "a") for key in keys)
    assert set(taken) == set("bcde")
    assert max(taken.values()) < 1.1 * len(keys) / 4


def test_placing_gives_up_when_every_bin_is_full():
    assert place(b"key", ["a", "b"], lambda _: False, attempts=50) is None


@pytest.mark.parametrize("seed", range(100))
def test_dealing_is_even_and_moves_only_what_it_must(seed):
    rng = random.Random(seed)
    cells = rng.choice([7, 64, 1000, 16_384])
    owners, weights = [None] * cells, {}
    for step in range(8):
        if len(weights) > 1 and rng.random() < 0.4:
            del weights[rng.choice(sorted(weights))]
        for newcomer in range(rng.randint(0 if weights else 1, 3)):
            weights[f"{step}-{newcomer}"] = rng.choice([1, 1, 2, 5])
        dealt = deal(owners, weights)

        before, after = Counter(owners), Counter(dealt)
        shares = {m: Fraction(cells * w, sum(weights.values())) for m, w in weights.items()}
        assert set(after) <= set(weights)
        assert all(abs(after[member] - share) < 1 for member, share in shares.items())
        # The most that any even deal could leave in place, by counting.
        floors = {member: int(share) for member, share in shares.items()}
        could_keep_one_more = sum(before[m] > floors[m] != shares[m] for m in weights)
        most_kept = sum(min(before[member], floors[member]) for member in weights)
        most_kept += min(could_keep_one_more, cells - sum(floors.values()))
        assert sum(old == new for old, new in zip(owners, dealt, strict=True)) == most_kept
        owners = dealt


def test_a_fourth_member_takes_a_quarter_and_nothing_else_moves():
    three = deal([None] * 16_384, dict.fromkeys("abc", 1))
    four = deal(three, dict.fromkeys("abcd", 1))
    assert [new for old, new in zip(three, four, strict=True) if old != new] == ["d"] * 4096
