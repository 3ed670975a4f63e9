"""The checker's mode in which no entry may vanish."""

import random

import pytest

from rjcache._tools.chaos.call import UNKNOWN, RecordedCall
from rjcache._tools.chaos.checker import check
from tests.tools import test_checker as lax
from tests.tools.test_checker import (
    KINDS,
    REDIS_KINDS,
    WAIT,
    A,
    B,
    Z,
    add,
    append,
    clear,
    contains,
    delete,
    exists,
    fill,
    get,
    in_turn,
    incr,
    insert,
    keep_ttl,
    of,
    push,
    put,
    rebuild,
    remove,
    replace,
    run,
    touch,
    typed,
)

EXPLAINED = {
    "never written": [get(None), delete(False), add("a", True)],
    "deleted": [put("a"), delete(True), get(None)],
    "cleared": [put("a"), clear(), get(None)],
    "expired": [put("a", ttl=1), get(None)],
    "expired a little early": [put("a", ttl=1.6), get(None)],
    "a touch shortens": [put("a"), touch(1, True), get(None)],
    "a step keeps the TTL": [put("a", ttl=3), append(2), keep_ttl("b", True), get(None)],
    "an unknown delete lands late": [delete(UNKNOWN), put("a"), get("a"), get(None)],
    "an unknown clear does": [clear(UNKNOWN), put("a"), get("a"), get(None)],
    "an unknown put expires": [put("a"), put("b", UNKNOWN, 1), get(None)],
    "an unknown replace does": [put("a"), replace("a", "b", UNKNOWN, 1), get(None)],
    "an unknown touch shortens": [put("a"), touch(1, UNKNOWN), get(None)],
    "an unknown keep_ttl keeps it": [put("a", ttl=3), keep_ttl("b", UNKNOWN), get("b"), get(None)],
    "an unknown put is touched": [
        put("a"), put("bb", UNKNOWN), touch(2, True), append(3), get(None),
    ],
    "an unknown add follows an unknown delete": [
        put("a"), delete(UNKNOWN), add("b", UNKNOWN), get("b"),
    ],
    "a replace loses to an unknown put": [
        put("a"), put("b", UNKNOWN), replace("a", "c", False), exists(),
    ],
    "a fill is not stored": [fill("a", -1), get(None)],
    "its last member is removed": [insert("a"), remove("a"), get(None)],
    "or may have been": [insert("a"), insert("b"), remove("a"), remove("b", UNKNOWN), get(None)],
    "a collection expires": [rebuild("a", False, 2), insert("b"), insert("c"), get(of("c"))],
    "an unknown insert keeps its TTL": [
        rebuild("a", False, 4), insert("b", UNKNOWN), remove("a"), contains("b"), get(None),
    ],
    "one of two gives the type": [
        insert("a", UNKNOWN), insert("b", UNKNOWN), typed("set"), contains("a", None), exists(),
    ],
    "an unknown rebuild lands": [insert("a"), put(of("b"), UNKNOWN), insert("c"), get(of("bc"))],
    "and expires": [insert("a"), put(of("b"), UNKNOWN, 2), contains("b"), get(None)],
    "or is emptied": [put("a"), put(of("b"), UNKNOWN), remove("b", UNKNOWN), get(None)],
}  # fmt: skip

LOST = {
    "get": [put("a"), get(None)],
    "exists": [put("a"), exists(None)],
    "add": [put("a"), add("b", True)],
    "replace": [put("a"), replace("a", "b", False)],
    "delete": [put("a"), delete(False)],
    "touch": [put("a"), touch(9, False)],
    "keep_ttl": [put("a"), keep_ttl("b", False)],
    "append": [put("a"), append(1)],
    "incr": [incr(A, A + 1), incr(B, B + 1)],
    "INCR": [incr(Z, 1), incr(Z, 1)],
    "fill": [put("a"), fill("b", 0.9), get("b")],
    "a fill that the delete overtook": [put("a"), delete(UNKNOWN), fill("b", 0.7), get("b")],
    "a fill that was read": [fill("a", -1), get("a"), get(None)],
    "run": [put("a"), run(get(None), delete(False))],
    "written after a delete": [put("a"), delete(True), put("b"), get(None)],
    "written after a clear": [clear(), put("a"), get(None)],
    "expired too early": [put("a", ttl=1.7), get(None)],
    "by the TTL before": [put("a", ttl=1), put("b"), get(None)],
    "by the TTL before a touch": [put("a", ttl=2), touch(None, True), get(None)],
    "unknown put: has no TTL": [put("a"), put("b", UNKNOWN), get(None)],
    "unknown put: has a long one": [put("a"), put("b", UNKNOWN, 9), get(None)],
    "unknown put: was read": [put("a", UNKNOWN), get("a"), get(None)],
    "unknown put: expired twice": [put("a"), put("b", UNKNOWN, 1), get(None), put("c"), get(None)],
    "unknown add: won": [put("a"), add("b", UNKNOWN), get("b")],
    "unknown add: expired": [put("a"), add("b", UNKNOWN, 1), get(None)],
    "unknown replace: of another": [put("a"), replace("z", "b", UNKNOWN, 1), get(None)],
    "unknown incr: began": [incr(A, A + 1), incr(B, UNKNOWN), get(B + 1)],
    "unknown delete: twice": [put("a"), delete(UNKNOWN), get(None), put("b"), get(None)],
    "unknown clear: twice": [put("a"), clear(UNKNOWN), get(None), put("b"), get(None)],
    "unknown touch: is long": [put("a"), touch(9, UNKNOWN), get(None)],
    "unknown touch: twice": [put("a"), touch(1, UNKNOWN), get(None), put("b"), get(None)],
    "collection": [insert("a"), get(None)],
    "collection: between inserts": [push("a"), push("b"), get(of("b", "list"))],
    "collection: a member": [insert("a"), contains("a", None)],
    "collection: before a remove": [insert("a"), remove("a", False)],
    "collection: under another type": [insert("a"), push("b")],
    "collection: over a string": [put("a"), insert("b")],
    "collection: expired too early": [rebuild("a", False, 9), WAIT, get(None)],
    "unknown remove: of one of two": [insert("a"), insert("b"), remove("a", UNKNOWN), get(None)],
    "unknown insert: began": [insert("a"), insert("b", UNKNOWN), get(of("b"))],
    "unknown insert: changed the type": [put("a"), insert("b", UNKNOWN), typed("set")],
}  # fmt: skip


def strictly(history, clock_error=0.0):
    return [violation.call for violation in check(history, clock_error, may_vanish=False)]


@pytest.mark.parametrize("steps", EXPLAINED.values(), ids=EXPLAINED)
def test_a_miss_that_is_explained_passes(steps):
    assert strictly(in_turn(*steps)) == []


@pytest.mark.parametrize("steps", LOST.values(), ids=LOST)
def test_a_lost_entry_is_named_and_only_in_this_mode(steps):
    history = in_turn(*steps)
    assert strictly(history) == [history[-1]]
    assert not check(history)


def test_what_the_other_mode_refuses_is_refused():
    assert [name for name, steps in lax.WRONG.items() if not strictly(in_turn(*steps))] == []


def test_a_fast_clock_expires_an_entry_early():
    history = [RecordedCall("k", "put", 0, 1, value="a", ttl=100), RecordedCall("k", "get", 98, 99)]
    assert strictly(history, clock_error=0.001)
    assert not strictly(history, clock_error=0.01)


def test_a_clear_may_take_effect_again_only_while_it_runs():
    history = in_turn(put("a"), get(None), put("b"), get(None))
    assert not strictly([*history, RecordedCall("k", "clear", 0.9, 2.9)])
    assert strictly([*history, RecordedCall("k", "clear", 0.9, 1.9)])
    assert strictly([*history, RecordedCall("k", "delete", 0.9, 2.9)])


TTLS = [None, None, 0.5, 2, 4]
PLAIN = {
    "sdk": lambda rng: lax.true_history(rng, 25, TTLS, KINDS),
    "redis": lambda rng: lax.true_history(rng, 25, TTLS, REDIS_KINDS),
    "counter": lambda rng: lax.true_history(rng, 25, [None], ["get", "incr", "incr", "delete"]),
    "runs": lambda rng: lax.history_with_runs(rng, 25, lax.text_steps, tearing=0),
    "counting runs": lambda rng: lax.history_with_runs(rng, 25, lax.counter_steps, tearing=0),
    "collections": lambda rng: lax.history_of_collections(rng, 30, ["list"] * 5 + ["set"], TTLS),
}


@pytest.mark.parametrize("history", PLAIN.values(), ids=PLAIN)
def test_whatever_a_plain_cache_does_passes(history):
    rng = random.Random(1)
    for _ in range(100):
        calls = history(rng)
        assert not check(calls, may_vanish=False, early_expiry=0), "\n".join(map(str, calls))


SHORT = {
    "sdk": lambda rng: lax.true_history(rng, 8, [None], KINDS),
    "append": lambda rng: lax.true_history(rng, 8, [None], [*KINDS, "append", "append"]),
    "runs": lambda rng: lax.history_with_runs(rng, 8, lax.text_steps, tearing=0),
    "counting runs": lambda rng: lax.history_with_runs(rng, 8, lax.counter_steps, tearing=0),
    "collections": lambda rng: lax.history_of_collections(rng, 8, ["set"] * 5 + ["hash"], [None]),
}


@pytest.mark.parametrize("history", SHORT.values(), ids=SHORT)
def test_it_agrees_with_trying_every_order(history, monkeypatch):
    rng, verdicts, apply = random.Random(1), [], lax.Cache.apply

    def apply_after_a_loss(cache, call, now=0):
        if rng.random() < 0.3:
            cache.value = None
        return apply(cache, call, now)

    for _ in range(300):
        with monkeypatch.context() as patch:
            patch.setattr(lax.Cache, "apply", apply_after_a_loss)
            calls = history(rng)
        verdicts.append(not strictly(calls))
        is_possible = lax.by_brute_force(calls, lax.Cache(), may_vanish=False)
        assert verdicts[-1] == is_possible, "\n".join(map(str, calls))
    assert 30 < sum(verdicts) < 285
