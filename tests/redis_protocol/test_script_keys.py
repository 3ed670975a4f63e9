"""A script keeps to the one key that it declares."""

import itertools

import pytest

from tests.support.resp import Error

pytestmark = pytest.mark.cluster

WRITE_BOTH = "redis.call('set', KEYS[1], ARGV[1]) return redis.call('set', KEYS[2], ARGV[1])"
WAYS_TO_CALL = ["redis.call(", "redis.pcall(", "pcall(redis.call, "]


def test_two_declared_keys_must_be_the_same(callers, keys):
    for caller, (key, other) in itertools.product(callers, itertools.combinations(keys, 2)):
        assert caller.ask("SET", other, "old") == "OK"
        assert caller.ask("EVAL", WRITE_BOTH, 2, key, key, "old") == "OK"
        assert isinstance(caller.ask("EVAL", WRITE_BOTH, 2, key, other, "new"), Error)
        assert caller.ask("MGET", key, other) == [b"old", b"old"]


@pytest.mark.parametrize("call", WAYS_TO_CALL)
@pytest.mark.parametrize(
    "words", ["'set', ARGV[1], 1", "'get', ARGV[1]", "'del', KEYS[1], ARGV[1]"]
)
def test_an_undeclared_key_fails_the_script_and_changes_nothing(callers, keys, call, words):
    script = f"redis.call('set', KEYS[1], 'new') {call}{words}) return 'finished'"
    caller = callers[0]
    for key, other in itertools.product(keys, [*keys, "other"]):
        assert caller.ask("MSET", key, "old", other, "old") == "OK"
        reply = caller.ask("EVAL", script, 1, key, other)
        if other == key:
            assert reply == b"finished"
        else:
            assert isinstance(reply, Error)
            assert caller.ask("MGET", key, other) == [b"old", b"old"]


@pytest.mark.parametrize("call", WAYS_TO_CALL)
def test_a_script_that_declares_no_key_can_touch_none(callers, keys, call):
    script = f"if ARGV[1] then {call}'set', ARGV[1], 'new') end return 'finished'"
    for caller, key in itertools.product(callers, keys):
        assert caller.ask("EVAL", script, 0) == b"finished"
        assert isinstance(caller.ask("EVAL", script, 0, key), Error)
        assert caller.ask("GET", key) is None


def test_a_command_that_only_redis_has_is_named(callers):
    reply = callers[0].ask("EVAL", "return redis.call('XLEN', KEYS[1])", 1, "key")
    assert "called from script, 'XLEN': rjcache has no streams" in reply
