import itertools
import random

import pytest

from rjcache._tools.chaos.checker import LINEAGE, UNKNOWN, Call, check

A, B = LINEAGE, 2 * LINEAGE


def in_turn(*steps):
    """Calls that do not overlap, one a second. Each step is (kind, result, other fields)."""
    return [
        Call("k", kind, at, at + 0.5, result, **(fields[0] if fields else {}))
        for at, (kind, result, *fields) in enumerate(steps)
    ]


def put(value, result=None, **fields):
    return "put", result, {"value": value, **fields}


def incr(initial, result):
    return "incr", result, {"value": initial}


def replace(expected, value, result):
    return "replace", result, {"expected": expected, "value": value}


@pytest.mark.parametrize(
    "steps",
    [
        [put("a"), ("get", "a"), ("get", None), ("add", True, {"value": "b"}), ("get", "b")],
        [put("a", UNKNOWN), put("b"), ("get", "b"), ("get", "a")],
        [put("a", UNKNOWN), ("get", None), ("delete", True)],
        [("delete", False), ("fill", UNKNOWN, {"value": "a", "computing_from": 0.9}), ("get", "a")],
        [put("a", ttl=1), ("touch", True, {"ttl": 9}), ("get", "a"), ("get", "a")],
        [put("a"), replace("a", "b", True), replace("a", "c", False), ("get", "b")],
        [incr(A, A + 1), incr(B, UNKNOWN), incr(3 * A, A + 3)],
        [incr(A, UNKNOWN), incr(B, UNKNOWN), ("get", A + 2)],
    ],
)
def test_a_sound_history_passes(steps):
    assert check(in_turn(*steps)) == []


@pytest.mark.parametrize(
    "steps",
    [
        [put("a"), put("b"), ("get", "a")],
        [put("a"), ("delete", True), ("get", "a")],
        [put("a"), ("clear", None), ("get", "a")],
        [put("a"), ("get", None), ("get", "a")],
        [put("a"), ("get", None), ("add", False, {"value": "b"})],
        [put("a", ttl=1), ("get", "a"), ("get", "a")],
        [put("a", UNKNOWN), ("get", "a"), put("b"), ("get", "a")],
        [put("a"), put("b"), replace("a", "c", True)],
        [put("a"), replace("a", "b", False), ("get", "a")],
        [incr(A, A + 1), incr(B, A + 3)],
        [incr(A, A + 1), incr(B, UNKNOWN), ("get", A + 3)],
        [incr(A, A + 1), incr(B, A + 2), incr(3 * A, A + 2)],
        [("get", "never written")],
        [("delete", False), ("fill", UNKNOWN, {"value": "a", "computing_from": -1}), ("get", "a")],
    ],
)
def test_the_last_call_of_an_unsound_history_is_named(steps):
    history = in_turn(*steps)
    assert [violation.call for violation in check(history)] == [history[-1]]


def explains(order):
    """Whether a plain cache, free to lose its entry, gives these results in this order."""
    held = None
    for call in order:
        if call.kind == "put":
            held = call.value
        elif call.result in (None, False):
            held = None
        elif held is None or (call.kind == "get" and call.result != held):
            return False
        elif call.kind == "delete":
            held = None
    return True


def by_brute_force(calls):
    unknown = [call for call in calls if call.result is UNKNOWN]
    known = [call for call in calls if call.result is not UNKNOWN]
    return any(
        explains(order)
        for size in range(len(unknown) + 1)
        for applied in itertools.combinations(unknown, size)
        for order in itertools.permutations([*known, *applied])
        if all(
            late.result is UNKNOWN or late.end >= early.start
            for early, late in itertools.combinations(order, 2)
        )
    )


def test_it_agrees_with_trying_every_order():
    rng, verdicts = random.Random(1), []
    for _ in range(600):
        calls = []
        for number in range(6):
            start = number + rng.random()
            kind = "put" if number == 0 else rng.choice(["put", "get", "get", "delete"])
            written = [call.value for call in calls if call.value]
            results = {"put": [None, UNKNOWN], "get": [None, *written], "delete": [True, False]}
            value = f"v{number}" if kind == "put" else None
            end = start + 2.5 * rng.random()
            calls.append(Call("k", kind, start, end, rng.choice(results[kind]), value))
        verdicts.append(not check(calls))
        assert verdicts[-1] == by_brute_force(calls), "\n".join(map(str, calls))
    assert 50 < sum(verdicts) < 550
