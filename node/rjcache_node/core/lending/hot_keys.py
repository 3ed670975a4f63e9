"""Finding a busy home's hottest keys, and deciding how widely to lend each."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

_COUNTERS = 256
_SAMPLES_A_SECOND = 2000
# Fewer than this in the sketch could be chance.
LEAST_SAMPLES = 8
# A write to a lent key costs a recall and a new loan for each borrower.
READS_PER_WRITE = 20
MOST_BORROWERS = 64


class KeyRates(NamedTuple):
    # Each a second. Reads include those that borrowers serve.
    reads: float
    writes: float
    samples: float


class Sketch:
    """Sampled counts of the commonest keys, which halve at each `age`."""

    def __init__(self, rate: float = 0.0) -> None:
        self._counts: dict[bytes, list[float]] = {}
        self._seconds = 0.0
        self._one_in = _one_in(rate)
        self._random_state = 1
        self._to_skip = 0
        # Others that are to count the same samples.
        self.followers: Sequence[Sketch] = ()

    def count(self, key: bytes, reads: int, writes: int) -> None:
        self._to_skip = self._to_skip - 1 if self._to_skip else self.sample(key, reads, writes)

    def sample(self, key: bytes, reads: int, writes: int) -> int:
        """Count a key for all those skipped. Returns how many to skip before the next."""
        if key not in self._counts and len(self._counts) >= _COUNTERS:
            by_count = sorted(self._counts.items(), key=lambda item: -item[1][0] - item[1][1])
            self._counts = dict(by_count[: _COUNTERS // 2])
        counts = self._counts.setdefault(key, [0.0, 0.0, 0.0])
        counts[0] += reads * self._one_in
        counts[1] += writes * self._one_in
        counts[2] += 1
        for follower in self.followers:
            follower.sample(key, reads * self._one_in, writes * self._one_in)
        # A fixed stride could fall in step with a caller's loop. This is Lehmer's generator.
        self._random_state = self._random_state * 48_271 % (2**31 - 1)
        return self._random_state % (2 * self._one_in - 1)

    def age(self, seconds: float, rate: float) -> dict[bytes, KeyRates]:
        """Each key's rates, these seconds after the last call."""
        window = self._seconds + seconds
        key_rates = {
            key: KeyRates(reads / window, writes / window, samples)
            for key, (reads, writes, samples) in self._counts.items()
        }
        self._counts = {
            key: [count / 2 for count in counts]
            for key, counts in self._counts.items()
            if counts[2] > 0.25
        }
        self._seconds = window / 2
        self._one_in = _one_in(rate)
        return key_rates


def _one_in(rate: float) -> int:
    return max(1, round(rate / _SAMPLES_A_SECOND))


def plan_loans(
    key_rates: Mapping[bytes, KeyRates],
    lent: Iterable[bytes],
    borrowers_for: Callable[[bytes, int], tuple[int, ...]],
    rate: float,
    mean: float,
    bound: float,
) -> dict[bytes, tuple[int, ...]]:
    """The keys to lend, and to whom. `rate` is this home's, and `mean` is the cluster's."""
    # Each borrower gets a small part of the slack under the bound, as it may borrow several keys.
    piece = max(bound - mean, mean / 4) / 4

    def lend(key: bytes, least: float) -> tuple[int, ...]:
        reads, writes, _ = key_rates.get(key, KeyRates(0, 0, 0))
        if reads < least or reads < READS_PER_WRITE * writes:
            return ()
        return borrowers_for(key, min(math.ceil(reads / piece), MOST_BORROWERS))

    # A loan lasts while its key is hot: the home is below the bound only because of it.
    plan = {key: borrowers for key in lent if (borrowers := lend(key, piece / 2))}
    if rate > bound:
        for key in sorted(key_rates, key=lambda key: -key_rates[key].reads):
            if rate <= (mean + bound) / 2:
                break
            is_new = key not in plan and key_rates[key].samples >= LEAST_SAMPLES
            if is_new and (borrowers := lend(key, piece)):
                plan[key] = borrowers
                rate -= key_rates[key].reads * len(borrowers) / (len(borrowers) + 1)
    return plan
