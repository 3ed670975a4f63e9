"""An expiry that is given as a Unix time is kept to the millisecond, whichever nodes it passes."""

import itertools
import time

import pytest

pytestmark = pytest.mark.cluster


@pytest.fixture
def moment():
    """In milliseconds, and early in its second, so that rounding it gives that second."""
    return (int(time.time()) + 1000) * 1000 + 123


@pytest.mark.parametrize(("condition", "step"), [("GT", 1), ("LT", -1)])
def test_a_condition_tells_one_millisecond_from_none(callers, keys, moment, condition, step):
    for key, (first, second, third) in itertools.product(keys, itertools.permutations(callers)):
        assert first.ask("SET", key, "value") == "OK"
        assert first.ask("PEXPIREAT", key, moment) == 1
        assert second.ask("PEXPIREAT", key, moment + step, condition) == 1
        for caller in (third, second, first):
            assert caller.ask("PEXPIREAT", key, moment + step, condition) == 0
            assert caller.ask("PEXPIRETIME", key) == moment + step


def test_a_time_comes_back_as_it_was_given_after_the_value_changes(callers, keys, moment):
    for key, writer in itertools.product(keys, callers):
        assert writer.ask("SET", key, 1, "PXAT", moment) == "OK"
        changes = [("INCR", key), ("APPEND", key, "0"), ("SET", key, "other", "KEEPTTL")]
        assert writer.ask_all(changes) == [2, 2, "OK"]
        for reader in callers:
            assert reader.ask("PEXPIRETIME", key) == moment
            assert reader.ask("EXPIRETIME", key) == moment // 1000
