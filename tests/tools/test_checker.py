import itertools
import math
import random
from dataclasses import replace as changed

import pytest

from rjcache._tools.chaos.call import LINEAGE, READS, SHARED_INITIAL, SUFFIX, UNKNOWN, RecordedCall
from rjcache._tools.chaos.checker import check
from rjcache._tools.chaos.collection import COLLECTION_TYPES, TYPES, Collection, type_of

A, B, C = LINEAGE, 2 * LINEAGE, 3 * LINEAGE
Z = SHARED_INITIAL
KINDS = ["get", "get", "get", "put", "add", "replace", "delete", "touch", "fill"]
REDIS_KINDS = [*KINDS, "put", "append", "append", "append", "keep_ttl", "keep_ttl"]
# A second in which nothing happens.
WAIT = None


def in_turn(*steps):
    """Calls that do not overlap, one a second. Each step is (kind, result, other fields)."""
    return [recorded(step, at, at + 0.5) for at, step in enumerate(steps) if step is not WAIT]


def recorded(step, start, end):
    kind, result, fields = step
    then = tuple(recorded(part, start, end) for part in fields.get("then", ()))
    return RecordedCall("k", kind, start, end, result, **fields | {"then": then})


def get(result):
    return "get", result, {}


def exists(result=True):
    return "exists", result, {}


def append(length):
    return "append", length, {"value": SUFFIX}


def keep_ttl(value, result):
    return "keep_ttl", result, {"value": value}


def put(value, result=None, ttl=None):
    return "put", result, {"value": value, "ttl": ttl}


def add(value, result, ttl=None):
    return "add", result, {"value": value, "ttl": ttl}


def replace(expected, value, result, ttl=None):
    return "replace", result, {"expected": expected, "value": value, "ttl": ttl}


def incr(initial, result, ttl=None):
    return "incr", result, {"value": initial, "ttl": ttl}


def touch(ttl, result):
    return "touch", result, {"ttl": ttl}


def delete(result):
    return "delete", result, {}


def clear(result=None):
    return "clear", result, {}


def fill(value, computing_from, result=None, ttl=None):
    return "fill", result, {"value": value, "computing_from": computing_from, "ttl": ttl}


def run(first, *rest):
    kind, result, fields = first
    return kind, result, {**fields, "then": rest}


def two_unknown_incrs():
    return "incr", UNKNOWN, {"value": Z, "amount": 2}


def of(groups, type="set"):
    """Each letter is a group."""
    return Collection(type, tuple(groups))


def insert(group, result=True, type="set"):
    return "insert", result, {"value": of(group, type)}


def remove(group, result=True, type="set"):
    return "remove", result, {"value": of(group, type)}


def contains(group, result=True, type="set"):
    return "contains", result, {"value": of(group, type)}


def push(group, result=True):
    return insert(group, result, "list")


def typed(*types):
    return "type", frozenset(types), {}


def rebuild(group, was_there, ttl=None, type="set"):
    return run(delete(was_there), insert(group, type=type), touch(ttl, True))


SOUND = {
    "an entry vanishes": [put("a"), get("a"), get(None), add("b", True), get("b")],
    "an unknown put lands late": [put("a", UNKNOWN), put("b"), get("b"), get("a")],
    "an unknown put is deleted": [put("a", UNKNOWN), get(None), delete(True)],
    "an unknown put's TTL runs from its landing": [put("a", UNKNOWN, 1), WAIT, WAIT, get("a")],
    "an unknown put is touched": [put("a", UNKNOWN, 1), touch(9, True), get("a"), WAIT, get("a")],
    "and over another": [
        put("z"), put("a", UNKNOWN, 1), touch(9, True), get("a"), WAIT, get("a"),
    ],
    "a fill follows a delete": [delete(False), fill("a", 0.9), get("a")],
    "a fill is not stored": [put("a"), fill("b", -1), get("a")],
    "an unknown fill lands late": [fill("a", -1, UNKNOWN), get(None), get("a")],
    "a touch prolongs": [put("a", ttl=1), touch(9, True), get("a"), get("a")],
    "an unknown touch prolongs": [put("a", ttl=1), touch(9, UNKNOWN), WAIT, get("a"), get("a")],
    "two do": [put("a", ttl=2), touch(2, UNKNOWN), touch(2, UNKNOWN), WAIT, WAIT, WAIT, get("a")],
    "one lands late": [touch(None, UNKNOWN), put("a", ttl=1), WAIT, WAIT, get("a")],
    "a replace loses": [put("a"), replace("a", "b", True), replace("a", "c", False), get("b")],
    "to an unknown one": [put("a"), replace("a", "b", UNKNOWN), replace("a", "c", False), get("b")],
    "one is read late": [put("a", ttl=1), replace("a", "b", UNKNOWN), WAIT, get("b")],
    "an unknown incr counts": [incr(A, A + 1), incr(B, UNKNOWN), incr(C, A + 3)],
    "an unknown incr begins": [incr(A, UNKNOWN), incr(B, UNKNOWN), get(A + 2)],
    "an unknown INCR begins, and another counts": [incr(Z, UNKNOWN), incr(Z, UNKNOWN), get(2)],
    "one is kept for a later beginning": [
        incr(A, A + 1), incr(Z, UNKNOWN), incr(B, UNKNOWN), get(A + 2), get(1),
    ],
    "INCR begins again": [incr(Z, 1), incr(A, 2), delete(True), incr(Z, 1), exists()],
    "an unknown delete does not land": [put("a"), delete(UNKNOWN), clear(UNKNOWN), get("a")],
    "appends add up": [put("a"), append(2), append(3), get("a++")],
    "an append begins, with no TTL": [put("a", ttl=1), WAIT, append(1), WAIT, get("+")],
    "an unknown append counts": [put("a"), append(UNKNOWN), append(3), get("a++")],
    "an append finds an unknown put": [put("a", UNKNOWN), put("bb", UNKNOWN), append(3)],
    "a replace loses to an unknown append": [
        put("a"), append(UNKNOWN), replace("a", "b", False), get("a+"),
    ],
    "or to the same value, made anew": [append(1), append(1), replace("+", "b", False), get("+")],
    "a keep_ttl overwrites": [put("a", ttl=9), keep_ttl("b", True), get("b")],
    "it keeps an unknown put's TTL": [
        put("a", ttl=2), put("b", UNKNOWN), keep_ttl("c", True), WAIT, get("c"),
    ],
    "or an unknown touch's": [
        put("a", ttl=2), touch(9, UNKNOWN), keep_ttl("b", True), WAIT, get("b"),
    ],
    "an unknown keep_ttl lands late": [keep_ttl("b", UNKNOWN), put("a"), get("a"), get("b")],
    "a token is redeemed once": [
        put("a"), run(get("a"), delete(True)), run(get(None), delete(False)),
    ],
    "an entry vanishes before a run": [put("a"), run(get(None), delete(False))],
    "and after one": [run(put("a"), get("a")), get(None)],
    "a run finds an unknown put": [put("a", UNKNOWN), run(get("a"), put("b"), get("b")), get("b")],
    "one lands after a run": [put("a", UNKNOWN), run(get(None), put("b")), get("a")],
    "a run's last TTL counts": [run(put("a", ttl=1), put("b")), WAIT, get("b")],
    "a run counts": [run(incr(Z, 1), incr(Z, 2)), incr(Z, UNKNOWN), run(incr(Z, 4), incr(Z, 5))],
    "an unknown run begins": [two_unknown_incrs(), get(2)],
    "an unknown run counts": [incr(Z, 1), two_unknown_incrs(), incr(Z, UNKNOWN), get(2), get(4)],
    "or is kept for a later beginning": [
        incr(A, A + 1), two_unknown_incrs(), incr(B, UNKNOWN), incr(C, UNKNOWN), get(A + 3), get(2),
    ],
    "or is spent, to keep single ones": [
        incr(A, A + 1), two_unknown_incrs(), incr(B, UNKNOWN), incr(C, UNKNOWN), get(A + 3),
        get(A + 4),
    ],
    "members add up": [insert("b"), insert("a"), contains("b"), contains("c", None), get(of("ab"))],
    "a list keeps their order": [push("b"), push("a"), get(of("ba", "list"))],
    "a collection vanishes between inserts": [insert("a"), insert("b"), get(of("b"))],
    "and then has no TTL": [rebuild("a", False, 1), insert("b"), WAIT, get(of("b"))],
    "it ends with its last member": [insert("a"), remove("a"), remove("a", False), get(None)],
    "an unknown insert is late": [insert("a", UNKNOWN), insert("b"), get(of("b")), get(of("ab"))],
    "or early": [push("a"), push("b", UNKNOWN), push("c"), get(of("abc", "list"))],
    "and is found there": [
        push("a"), push("b", UNKNOWN), push("c"), contains("b", type="list"),
        get(of("abc", "list")),
    ],
    "one is removed": [insert("a"), insert("b", UNKNOWN), remove("b"), get(of("a"))],
    "one gives a type": [put("a", UNKNOWN), push("b", UNKNOWN), insert("c", UNKNOWN), typed("set")],
    "an unknown remove lands late": [
        insert("a"), insert("b"), remove("a", UNKNOWN), contains("a"), remove("a", False),
        get(of("b")),
    ],
    "a key changes type": [
        insert("a"), typed(*COLLECTION_TYPES), put("b"), typed(*TYPES - {"set"}), get("b"),
        rebuild("c", True, type="hash"), typed("hash"), delete(True), push("d"),
    ],
    "members pass through a run": [
        insert("a"), run(get(of("a")), insert("b"), insert("c"), remove("b"), get(of("ac"))),
    ],
    "a run meets the wrong type": [put("a"), run(typed("string", "hash"), delete(True))],
}  # fmt: skip

WRONG = {
    "get: never written": [get("a")],
    "get: back after a miss": [put("a"), get(None), get("a")],
    "put: overwritten": [put("a"), put("b"), get("a")],
    "put: expired": [put("a", ttl=1), get("a"), get("a")],
    "add: overwritten": [put("a"), add("b", True), get("a")],
    "add: refused with nothing there": [put("a"), get(None), add("b", False)],
    "add: refused by what has expired": [put("a", ttl=1), WAIT, add("b", False)],
    "add: refused, yet stored": [put("a"), add("b", False), get("b")],
    "add: expired": [add("a", True, 1), WAIT, get("a")],
    "replace: of an old version": [put("a"), put("b"), replace("a", "c", True)],
    "replace: of what has expired": [put("a", ttl=1), WAIT, replace("a", "b", True)],
    "replace: refused though unchanged": [put("a"), replace("a", "b", False), get("a")],
    "replace: refused, yet stored": [put("a"), put("b"), replace("a", "c", False), get("c")],
    "replace: expired": [put("a"), replace("a", "b", True, 1), WAIT, get("b")],
    "delete: undone": [put("a"), delete(True), get("a")],
    "delete: missed what is there": [put("a"), delete(False), get("a")],
    "delete: found it twice": [put("a"), delete(True), delete(True)],
    "clear: undone": [put("a"), clear(), get("a")],
    "touch: of what has expired": [put("a", ttl=1), WAIT, touch(9, True)],
    "touch: did not shorten": [put("a"), touch(1, True), WAIT, get("a")],
    "touch: missed what is there": [put("a"), touch(9, False), get("a")],
    "incr: skipped": [incr(A, A + 1), incr(B, A + 3)],
    "incr: lost": [incr(A, A + 1), incr(B, A + 2), incr(C, A + 2)],
    "incr: prolonged": [incr(A, A + 1, 1), incr(B, A + 2), get(A + 2)],
    "INCR: applied twice": [incr(Z, 1), incr(Z, 3)],
    "INCR: applied twice to the SDK's counter": [incr(A, A + 1), incr(Z, A + 3)],
    "INCR: undone": [incr(Z, 1), incr(Z, 2), get(1)],
    "exists: after a delete": [put("a"), delete(True), exists()],
    "exists: missed what is there": [put("a"), exists(None), get("a")],
    "append: undone": [put("a"), append(2), get("a")],
    "append: lost": [put("a"), append(2), append(2)],
    "append: applied twice": [put("a"), append(3)],
    "append: applied twice, but counted once": [put("a"), append(2), get("a++")],
    "append: to an old value": [put("a"), put("b"), append(2), get("a+")],
    "append: to what was deleted": [put("a"), delete(True), append(2)],
    "append: to what has expired": [put("a", ttl=1), WAIT, append(2)],
    "append: missed what is there": [put("a"), append(1), get("a")],
    "append: prolonged": [put("a", ttl=1), append(2), get("a+")],
    "append: kept the version": [put("a"), append(2), replace("a", "b", True)],
    "keep_ttl: undone": [put("a"), keep_ttl("b", True), get("a")],
    "keep_ttl: prolonged": [put("a", ttl=1), keep_ttl("b", True), get("b")],
    "keep_ttl: of what has expired": [put("a", ttl=1), WAIT, keep_ttl("b", True)],
    "keep_ttl: of what was deleted": [put("a"), delete(True), keep_ttl("b", True)],
    "keep_ttl: missed what is there": [put("a"), keep_ttl("b", False), get("a")],
    "keep_ttl: refused, yet stored": [keep_ttl("b", False), get("b")],
    "fill: overtaken by an append": [append(1), fill("a", -1), get("a")],
    "fill: overtaken by a keep_ttl": [put("b"), keep_ttl("c", True), fill("a", 0.7), get("a")],
    "fill: back after a put": [fill("a", -1), put("b"), get("a")],
    "fill: back after a delete": [fill("a", -1), delete(False), get("a")],
    "fill: stored after it returned": [fill("a", -1), get(None), get("a")],
    "fill: overtaken by a put": [put("b"), fill("a", -1), get("a")],
    "fill: overtaken by an add": [add("b", True), fill("a", -1), get("a")],
    "fill: overtaken by a delete": [delete(False), fill("a", -1), get("a")],
    "fill: overtaken by a clear": [clear(), fill("a", -1), get("a")],
    "fill: overtaken by an incr": [incr(A, A + 1), fill("a", -1), get("a")],
    "fill: overtaken by a fill": [fill("b", -0.5), get("b"), fill("a", -1), get("a")],
    "fill: overtaken by an unknown put": [put("b", UNKNOWN), get("b"), fill("a", -1), get("a")],
    "fill: expired": [fill("a", -1, ttl=1), WAIT, get("a")],
    "unknown put: applied twice": [put("a", UNKNOWN), get("a"), put("b"), get("a")],
    "unknown put: deleted twice": [put("a", UNKNOWN), delete(True), delete(True)],
    "unknown put: expired once read": [put("a", UNKNOWN, 1), get("a"), WAIT, get("a")],
    "unknown put: expired unread": [put("a", UNKNOWN, 1), add("b", False), WAIT, delete(True)],
    "unknown add: applied twice": [add("a", UNKNOWN), get("a"), get(None), get("a")],
    "unknown add: expired once read": [add("a", UNKNOWN, 1), get("a"), WAIT, get("a")],
    "unknown replace: after a put": [put("a"), replace("a", "b", UNKNOWN), put("c"), get("b")],
    "unknown replace: after a miss": [put("a"), replace("a", "b", UNKNOWN), get(None), get("b")],
    "unknown replace: after expiry": [put("a", ttl=1), WAIT, replace("a", "b", UNKNOWN), get("b")],
    "unknown replace: both won": [
        put("a"), replace("a", "b", UNKNOWN), replace("a", "c", UNKNOWN), get("b"), get("c"),
    ],
    "unknown delete: undone": [put("a"), delete(UNKNOWN), get(None), get("a")],
    "unknown clear: undone": [put("a"), clear(UNKNOWN), get(None), get("a")],
    "unknown incr: applied twice": [incr(A, A + 1), incr(B, UNKNOWN), get(A + 3)],
    "unknown incr: undone": [incr(A, A + 1), incr(B, UNKNOWN), get(A + 2), get(A + 1)],
    "unknown INCR: applied twice": [incr(Z, 1), incr(Z, UNKNOWN), get(3)],
    "unknown INCR: counted, then began": [incr(A, A + 1), incr(Z, UNKNOWN), get(A + 2), get(1)],
    "unknown append: applied twice": [put("a"), append(UNKNOWN), get("a++")],
    "unknown append: undone": [put("a"), append(UNKNOWN), get("a+"), get("a")],
    "unknown append: prolonged": [put("a", ttl=1), append(UNKNOWN), get("a+")],
    "unknown append: counted, then began": [put("a"), append(UNKNOWN), get("a+"), get("+")],
    "unknown keep_ttl: applied twice": [keep_ttl("b", UNKNOWN), get("b"), put("a"), get("b")],
    "unknown touch: sent too late": [put("a", ttl=1), WAIT, touch(9, UNKNOWN), get("a")],
    "unknown touch: too short": [put("a", ttl=1), touch(1, UNKNOWN), WAIT, get("a")],
    "unknown touch: applied twice": [
        put("a", ttl=1), touch(9, UNKNOWN), get("a"), put("b", ttl=1), WAIT, get("b"),
    ],
    "unknown fill: after a put": [fill("a", -1, UNKNOWN), put("b"), get("a")],
    "unknown fill: after a delete": [fill("a", -1, UNKNOWN), delete(False), get("a")],
    "unknown fill: overtaken by an add": [add("b", True), fill("a", -1, UNKNOWN), get("a")],
    "unknown fill: applied twice": [fill("a", -1, UNKNOWN), get("a"), get(None), get("a")],
    "run: its middle is seen later": [run(get(None), put("a"), put("b")), get("a")],
    "run: undone": [put("a"), run(get("a"), delete(True)), get("a")],
    "run: the entry vanishes before a delete": [put("a"), run(get("a"), delete(False))],
    "run: or before a get": [run(put("a"), get(None))],
    "run: or before a touch": [run(incr(Z, 1), touch(9, False))],
    "run: or between INCRs": [incr(Z, 1), run(incr(Z, 2), incr(Z, 1))],
    "run: an unknown put lands inside": [put("a", UNKNOWN), run(put("b"), get("a"))],
    "run: and is deleted": [put("a", UNKNOWN), run(get(None), delete(True))],
    "run: an unknown INCR lands inside": [incr(Z, UNKNOWN), run(incr(Z, 1), incr(Z, 3))],
    "run: lost its put's TTL": [run(get(None), put("a"), put("b", ttl=1)), WAIT, get("b")],
    "run: lost its touch's": [run(incr(Z, 1), touch(1, True)), WAIT, get(1)],
    "run: lost the counter's": [incr(A, A + 1, 1), run(incr(Z, A + 2), incr(Z, A + 3)), get(A + 3)],
    "run: did not overtake a fill": [run(get(None), delete(False)), fill("a", -1), get("a")],
    "unknown run: half began": [two_unknown_incrs(), get(1)],
    "unknown run: half counted": [incr(A, A + 1), two_unknown_incrs(), get(A + 2)],
    "unknown run: applied twice": [incr(Z, 1), two_unknown_incrs(), get(3), get(5)],
    "collection: stale": [insert("a"), insert("b"), get(of("a"))],
    "collection: stale look-up": [insert("a"), insert("b"), contains("b", None), contains("a")],
    "collection: lost its middle": [insert("a"), insert("b"), insert("c"), get(of("ac"))],
    "collection: lost its oldest": [insert("a"), insert("b"), get(of("ab")), get(of("b"))],
    "collection: back after a miss": [insert("a"), get(None), get(of("a"))],
    "collection: back after a delete": [insert("a"), delete(True), insert("b"), get(of("ab"))],
    "collection: back after a clear": [insert("a"), clear(), contains("a")],
    "collection: back after a put": [insert("a"), put("b"), get(of("a"))],
    "collection: back after a rebuild": [insert("a"), rebuild("b", True), get(of("ab"))],
    "collection: expired": [rebuild("a", False, 1), WAIT, get(of("a"))],
    "collection: read as a string": [insert("a"), get("a")],
    "collection: read as another type": [insert("a"), get(of("a", "hash"))],
    "collection: hid the string before it": [put("a"), insert("b"), get("a")],
    "collection: out of order": [push("a"), push("b"), get(of("ba", "list"))],
    "collection: outlived its last member": [insert("a"), remove("a"), exists()],
    "insert: applied twice": [push("a"), push("b"), get(of("aba", "list"))],
    "insert: found its members there": [insert("a", False)],
    "insert: counted only some": [insert("a", "1 members")],
    "insert: prolonged": [rebuild("a", False, 1), insert("b"), get(of("ab"))],
    "remove: undone": [insert("a"), insert("b"), remove("a"), get(of("ab"))],
    "remove: found them twice": [insert("a"), insert("b"), remove("a"), remove("a")],
    "remove: found only some": [insert("a"), remove("a", "1 members")],
    "remove: missed what is there": [insert("a"), remove("a", False), get(of("a"))],
    "remove: prolonged": [insert("a"), insert("b"), touch(1, True), remove("a"), get(of("b"))],
    "type: of what was overwritten": [insert("a"), put("b"), typed(*COLLECTION_TYPES)],
    "type: of what was deleted": [insert("a"), delete(True), typed("set")],
    "type: of what has expired": [rebuild("a", False, 1), WAIT, typed("set")],
    "type: another": [insert("a"), typed(*TYPES - {"set"})],
    "fill: overtaken by an insert": [insert("b"), fill("a", -1), get("a")],
    "fill: overtaken by an unknown insert": [
        insert("b", UNKNOWN), contains("b"), fill("a", -1), get("a"),
    ],
    "unknown insert: applied twice": [push("a", UNKNOWN), get(of("aa", "list"))],
    "unknown insert: back after a remove": [insert("a", UNKNOWN), remove("a"), get(of("a"))],
    "unknown insert: undone": [insert("a"), insert("b", UNKNOWN), contains("b"), get(of("a"))],
    "unknown insert: prolonged": [rebuild("a", False, 1), insert("b", UNKNOWN), get(of("ab"))],
    "unknown remove: undone": [
        insert("a"), insert("b"), remove("a", UNKNOWN), get(of("b")), get(of("ab")),
    ],
    "run: the collection vanishes before an insert": [
        insert("a"), run(get(of("a")), insert("b"), get(of("b"))),
    ],
    "run: or before a remove": [run(get(None), insert("a"), remove("a", False))],
    "run: an unknown insert lands inside": [
        insert("a", UNKNOWN), run(get(None), insert("b"), get(of("ab"))),
    ],
    "run: the type changes inside": [insert("a"), run(get(of("a")), typed("string"))],
}  # fmt: skip


@pytest.mark.parametrize("steps", SOUND.values(), ids=SOUND)
def test_a_sound_history_passes(steps):
    assert check(in_turn(*steps)) == []


@pytest.mark.parametrize("steps", WRONG.values(), ids=WRONG)
def test_the_last_call_of_a_wrong_history_is_named(steps):
    history = in_turn(*steps)
    assert [violation.call for violation in check(history)] == [history[-1]]


def test_a_write_explains_no_read_that_ended_before_it_was_sent():
    history = in_turn(get("a"), put("a", UNKNOWN))
    assert [violation.call for violation in check(history)] == [history[0]]


def test_calls_that_overlap_keep_the_order_of_their_pipeline():
    old, new = RecordedCall("k", "put", 0, 1, value="a"), RecordedCall("k", "put", 2, 3, value="b")
    read = RecordedCall("k", "get", 2, 4, "a")
    assert not check([old, new, read])
    assert check([old, new, changed(read, follows=new)])
    assert not check([old, new, changed(read, follows=new, result="b")])


# After the first step, the others overlap. Each history would pass if its runs could be split.
TORN = {
    "two callers redeem a token": [
        put("a"), run(get("a"), delete(True)), run(get("a"), delete(False)),
    ],
    "a value in the middle is seen": [put("a"), run(get("a"), put("b"), put("c")), get("b")],
    "INCRs are not consecutive": [incr(Z, 1), run(incr(Z, 2), incr(Z, 4)), incr(Z, 3)],
    "an update is lost": [put("a"), run(get("a"), put("b")), run(get("a"), put("c"))],
    "passing members are seen": [
        insert("a"), run(get(of("a")), insert("b"), remove("b")), get(of("ab")),
    ],
}  # fmt: skip


@pytest.mark.parametrize("steps", TORN.values(), ids=TORN)
def test_nothing_comes_between_the_parts_of_a_run(steps):
    history = [recorded(steps[0], 0, 1), *(recorded(step, 2, 3) for step in steps[1:])]
    assert check(history)
    assert not check([changed(part, then=()) for call in history for part in call.parts])


def test_a_violation_shows_the_whole_run():
    (violation,) = check(in_turn(put("a"), run(get("a"), delete(False))))
    assert "get() -> 'a', then delete() -> False" in str(violation)


class Cache:
    """One key of a plain cache."""

    def __init__(self):
        self.value, self.expires, self.last_write = None, math.inf, -math.inf

    def apply(self, call, now=0):
        held = self.value = self.value if now < self.expires else None
        if call.kind == "type":
            return held and frozenset([type_of(held)])
        if isinstance(call.value, Collection):
            return self._apply_to_members(call.kind, call.value)
        if call.kind == "incr":
            self.value = (call.value if held is None else held) + call.amount
            return self.value
        if call.kind == "append" or (call.kind == "keep_ttl" and held is not None):
            self.value = (held or "") + SUFFIX if call.kind == "append" else call.value
            self.expires = math.inf if held is None else self.expires
            self.last_write = max(self.last_write, call.start)
            return len(self.value) if call.kind == "append" else True
        stores = {
            "put": True,
            "add": held is None,
            "replace": held is not None and held == call.expected,
            "fill": held is None and self.last_write < call.computing_from,
        }.get(call.kind, False)
        if stores or call.kind == "delete":
            self.value, self.last_write = call.value, max(self.last_write, call.start)
        if stores or call.kind == "touch":
            self.expires = math.inf if call.ttl is None else now + call.ttl
        if call.kind in ("delete", "touch", "keep_ttl"):
            return held is not None
        return {"get": held, "add": stores, "replace": stores}.get(call.kind)

    def _apply_to_members(self, kind, group):
        if self.value is None:
            self.expires = math.inf
        elif type_of(self.value) != group.type:
            return frozenset([type_of(self.value)])
        groups, (name,) = list(self.value.groups if self.value else ()), group.groups
        was_there = name in groups
        if kind == "insert":
            groups.append(name)
        elif kind == "remove" and was_there:
            groups.remove(name)
        in_order = groups if group.type == "list" else sorted(groups)
        self.value = of(in_order, group.type) if groups else None
        return {"insert": True, "remove": was_there, "contains": was_there or None}[kind]


def true_history(rng, length, ttls, kinds=KINDS):
    """What a plain cache answered. Calls overlap, and some writes get no answer and land late."""
    planned = []
    for number in range(length):
        kind, start = rng.choice(kinds), number + rng.random()
        end, is_lost = start + 2.5 * rng.random(), kind != "get" and rng.random() < 0.4
        value = None if kind in ("get", "delete", "touch") else f"v{number}"
        if kind == "incr":
            value = rng.choice([Z, (number + 1) * LINEAGE])
        if kind == "append":
            value = SUFFIX
        ttl = None if kind in ("append", "keep_ttl") else rng.choice(ttls)
        began = start - 2 * rng.random() if kind == "fill" else math.inf
        call = RecordedCall("k", kind, start, end, None, value, None, ttl, "", began)
        planned.append((rng.uniform(start, end + 4 * is_lost), is_lost, call))
    cache, calls = Cache(), []
    for now, is_lost, call in sorted(planned):
        if call.kind == "replace":
            read = [c.result for c in calls if c.kind == "get" and c.result and c.end < call.start]
            # This cache has no versions, so it cannot tell two of the same value apart.
            if not read or read[-1].startswith(SUFFIX):
                continue
            call = changed(call, expected=read[-1])
        result = cache.apply(call, now)
        calls.append(changed(call, result=UNKNOWN if is_lost else result))
    return calls


BOTH_MIXES = pytest.mark.parametrize("kinds", [KINDS, REDIS_KINDS], ids=["sdk", "redis"])


@BOTH_MIXES
def test_whatever_a_plain_cache_does_passes(kinds):
    rng = random.Random(1)
    for _ in range(500):
        calls = true_history(rng, 25, [None, 0.5, 2, 4], kinds)
        assert not check(calls), "\n".join(map(str, calls))


def test_whatever_a_plain_counter_does_passes():
    rng = random.Random(1)
    for _ in range(300):
        calls = true_history(rng, 25, [None], ["get", "incr", "incr", "incr", "delete"])
        assert not check(calls), "\n".join(map(str, calls))


def by_brute_force(calls, cache, may_vanish=True):
    """Whether some order gives these results. The entry may vanish before any call, or never."""
    due = min((call.end for call in calls if call.result is not UNKNOWN), default=None)
    if due is None:
        return True
    for call, vanishes in itertools.product(calls, {False, may_vanish}):
        after = Cache()
        after.value, after.last_write = None if vanishes else cache.value, cache.last_write
        fits = call.start <= due and all(
            part.result in (UNKNOWN, after.apply(part)) for part in call.parts
        )
        if fits and by_brute_force([each for each in calls if each is not call], after, may_vanish):
            return True
    # A fill that returned need not have been stored.
    return any(
        by_brute_force([other for other in calls if other is not call], cache, may_vanish)
        for call in calls
        if call.kind == "fill" and call.end == due
    )


# Without keep_ttl, since the checker lets an unknown one do more than it can.
@pytest.mark.parametrize("kinds", [KINDS, [*KINDS, "append", "append"]], ids=["sdk", "append"])
def test_it_agrees_with_trying_every_order(kinds):
    rng, verdicts = random.Random(1), []
    for _ in range(1000):
        calls = true_history(rng, 7, [None], kinds)
        at = rng.randrange(len(calls))
        if (call := calls[at]).kind == "get" and not any(other.expected for other in calls):
            calls[at] = changed(call, result=rng.choice([other.value for other in calls]))
        elif isinstance(call.result, bool):
            calls[at] = changed(call, result=not call.result)
        elif isinstance(call.result, int):
            calls[at] = changed(call, result=call.result + 1)
        verdicts.append(not check(calls))
        assert verdicts[-1] == by_brute_force(calls, Cache()), "\n".join(map(str, calls))
    assert 100 < sum(verdicts) < 950


def text_steps(number):
    """Each with what it is recorded as if it gets no answer."""
    value, passing = f"v{number}", f"passing{number}"
    return [
        (get(None), None),
        (put(value), put(value, UNKNOWN)),
        (add(value, None), add(value, UNKNOWN)),
        (run(get(None), delete(None)), delete(UNKNOWN)),
        (run(get(None), put(passing), get(None), put(value)), put(value, UNKNOWN)),
    ]


def counter_steps(number):
    initial = (number + 1) * LINEAGE
    return [
        (get(None), None),
        (delete(None), None),
        (incr(Z, None), incr(Z, UNKNOWN)),
        (incr(initial, None), incr(initial, UNKNOWN)),
        *[(run(incr(Z, None), incr(Z, None)), two_unknown_incrs())] * 2,
    ]


def history_with_runs(rng, length, steps, tearing):
    """As `true_history`, but for the share `tearing` of the runs, which take a while."""
    calls, parts = [], []
    for number in range(length):
        step, if_lost = rng.choice(steps(number))
        start = number + rng.random()
        end, is_lost = start + 2.5 * rng.random(), bool(if_lost) and rng.random() < 0.5
        call = recorded(step, start, end)
        moments = sorted(rng.uniform(start, end + 4 * is_lost) for _ in call.parts)
        if rng.random() >= tearing:
            moments = moments[:1] * len(moments)
        parts += zip(moments, call.parts, strict=True)
        calls.append(recorded(if_lost, start, end) if is_lost else call)
    cache = Cache()
    results = {part: cache.apply(part) for _, part in sorted(parts, key=lambda each: each[0])}

    def answered(call):
        return changed(call, result=results[call], then=tuple(map(answered, call.then)))

    return [call if call.result is UNKNOWN else answered(call) for call in calls]


@pytest.mark.parametrize("steps", [text_steps, counter_steps])
def test_whatever_a_plain_cache_does_with_runs_passes(steps):
    rng = random.Random(1)
    for _ in range(300):
        calls = history_with_runs(rng, 25, steps, tearing=0)
        assert not check(calls), "\n".join(map(str, calls))


@pytest.mark.parametrize("steps", [text_steps, counter_steps])
def test_it_agrees_with_trying_every_order_of_runs(steps):
    rng, verdicts = random.Random(1), []
    for _ in range(500):
        calls = history_with_runs(rng, 7, steps, tearing=1)
        verdicts.append(not check(calls))
        assert verdicts[-1] == by_brute_force(calls, Cache()), "\n".join(map(str, calls))
    assert 100 < sum(verdicts) < 475


def history_of_collections(rng, length, types, ttls):
    """As `true_history`. A call that meets the wrong type is recorded as a read of the type."""
    planned, sent = [], [of("?", types[0])]
    for number in range(length):
        start, group = number + rng.random(), of([f"g{number}"], rng.choice(types))
        kind = rng.choice([*["insert", "get"] * 4, "remove", "remove", "contains", "type", "other"])
        kind = rng.choice(["put", "delete", "touch"]) if kind == "other" else kind
        sent += [group] * (kind == "insert")
        old = rng.choice(sent[-3:])
        value = {"insert": group, "remove": old, "contains": old, "put": f"v{number}"}.get(kind)
        end, is_lost = start + 2.5 * rng.random(), kind not in READS and rng.random() < 0.4
        ttl = rng.choice(ttls) if kind in ("put", "touch") else None
        call = RecordedCall("k", kind, start, end, value=value, ttl=ttl)
        planned.append((rng.uniform(start, end + 4 * is_lost), is_lost, call))
    cache, calls = Cache(), []
    for now, is_lost, call in sorted(planned):
        result = cache.apply(call, now)
        if is_lost:
            calls.append(changed(call, result=UNKNOWN))
        elif isinstance(result, frozenset):
            calls.append(changed(call, kind="type", result=result, value=None))
        else:
            calls.append(changed(call, kind=call.kind.replace("type", "get"), result=result))
    return calls


def test_whatever_a_plain_cache_does_with_collections_passes():
    rng = random.Random(1)
    for _ in range(300):
        calls = history_of_collections(rng, 30, ["list"] * 5 + ["set"], [None, 0.5, 2, 4])
        assert not check(calls), "\n".join(map(str, calls))


# Without lists, since the checker lets an unknown insert land anywhere in one.
def test_it_agrees_with_trying_every_order_of_inserts_and_removes():
    rng, verdicts = random.Random(1), []
    for _ in range(500):
        calls = history_of_collections(rng, 7, ["set"] * 5 + ["hash"], [None])
        groups = sorted(call.value.groups[0] for call in calls if call.kind == "insert")
        at = rng.randrange(len(calls))
        if (call := calls[at]).kind == "get":
            some = [group for group in groups if rng.random() < 0.6]
            calls[at] = changed(call, result=of(some) if some else None)
        elif call.kind == "contains":
            calls[at] = changed(call, result=not call.result or None)
        elif call.kind == "remove":
            calls[at] = changed(call, result=not call.result)
        verdicts.append(not check(calls))
        assert verdicts[-1] == by_brute_force(calls, Cache()), "\n".join(map(str, calls))
    assert 100 < sum(verdicts) < 450
