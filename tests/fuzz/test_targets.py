"""The fuzz targets without the fuzzer: on their seeds, and on damaged copies of those."""

import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_passes_on_whole_cut_and_altered_seeds(name):
    check, seeds = TARGETS[name]
    rng = random.Random(name)
    check(b"")
    for seed in seeds:
        at = rng.randrange(len(seed))
        check(seed)
        check(seed[:at])
        check(seed[:at] + rng.randbytes(1) + seed[at + 1 :])
