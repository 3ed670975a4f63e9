"""WATCH, on one key."""

import itertools

import pytest

from tests.support import wait_until
from tests.support.clusters import seconds_pass
from tests.support.resp import Error

pytestmark = pytest.mark.cluster

# A caller reads the null array as an empty one.
ABORTED, DONE = [], ["OK"]


def commands(text, key):
    return [command.split() for command in text.replace("KEY", key).split(",") if command]


def run(caller, text, key):
    replies = caller.ask_all(commands(text, key))
    assert not any(isinstance(reply, Error) for reply in replies), replies
    return replies


def try_to_write(watcher, key):
    outcome = run(watcher, "MULTI, SET KEY mine, EXEC", key)[-1]
    assert (watcher.ask("GET", key) == b"mine") == (outcome == DONE)
    return outcome


@pytest.mark.parametrize(
    ("before", "meanwhile", "outcome"),
    [
        ("SET KEY 1", "SET KEY 2", ABORTED),
        ("SET KEY 1", "SET KEY 1", ABORTED),
        ("SET KEY 1", "INCR KEY, DECR KEY", ABORTED),
        ("SET KEY 1", "EXPIRE KEY 1000", ABORTED),
        ("SET KEY 1", "DEL KEY", ABORTED),
        ("SET KEY 1", "FLUSHDB", ABORTED),
        ("SET KEY 1", "FLUSHALL", ABORTED),
        ("DEL KEY", "SET KEY 1", ABORTED),
        ("DEL KEY", "SET KEY 1, DEL KEY", ABORTED),
        ("SET KEY 1", "", DONE),
        ("SET KEY 1 EX 1000", "GET KEY, TTL KEY, EXISTS KEY", DONE),
        ("SET KEY 1", "SET KEY 2 NX, PERSIST KEY", DONE),
        ("SET KEY 1", "SELECT 1, SET KEY 2, FLUSHDB, SELECT 0", DONE),
        ("DEL KEY", "", DONE),
        ("DEL KEY", "DEL KEY, EXPIRE KEY 1000", DONE),
    ],
    ids=lambda value: value if isinstance(value, str) else "done" if value else "aborted",
)
def test_exec_aborts_only_after_a_change(callers, keys, before, meanwhile, outcome):
    # Each of the two is at the key's home, and away from it.
    for key, (watcher, other) in itertools.product(keys, itertools.pairwise(callers)):
        run(other, before, key)
        run(watcher, "WATCH KEY", key)
        run(other, meanwhile, key)
        assert try_to_write(watcher, key) == outcome


@pytest.mark.parametrize("before", ["SET KEY 1", "DEL KEY"])
def test_changes_to_other_keys_do_not_abort(callers, keys, before):
    watcher, other, _ = callers
    neighbours = [f"neighbour:{number}" for number in range(30)]
    for key in keys:
        run(watcher, f"{before}, WATCH KEY", key)
        other.ask_all([*(("SET", each, 1) for each in neighbours), ("DEL", *neighbours)])
        assert try_to_write(watcher, key) == DONE


def test_exec_aborts_after_the_key_expires(callers, keys):
    def each_to_be_watched_before_it_expires():
        start = "UNWATCH, SET KEY 1 PX 50, WATCH KEY, EXISTS KEY"
        return all(run(watcher, start, key)[-1] for watcher, key in watches)

    for shift in range(2):
        watches = list(zip(callers, keys[shift:] + keys[:shift], strict=True))
        wait_until(each_to_be_watched_before_it_expires)
        # Asking whether they have gone would make their homes notice.
        wait_until(seconds_pass(0.06))
        assert [try_to_write(watcher, key) for watcher, key in watches] == [ABORTED] * 3


@pytest.mark.parametrize("ending", ["UNWATCH", "MULTI, DISCARD", "MULTI, EXEC"])
def test_a_watch_ends(callers, keys, ending):
    watcher, other, _ = callers
    for key in keys:
        run(watcher, f"WATCH KEY, {ending}", key)
        run(other, "SET KEY theirs", key)
        assert try_to_write(watcher, key) == DONE


def test_a_second_key_cannot_be_watched(callers, keys):
    for watcher, (key, second) in zip(callers, itertools.combinations(keys, 2), strict=True):
        assert isinstance(watcher.ask("WATCH", key, second), Error)
        run(watcher, "UNWATCH, WATCH KEY KEY, WATCH KEY", key)
        assert isinstance(watcher.ask("WATCH", second), Error)
        assert watcher.ask("EXISTS", key, second) == 0


@pytest.mark.parametrize(
    "forbidden",
    [
        "SET other new",
        "GET other",
        "MSET KEY new other new",
        "DEL KEY other",
        "EVAL return(1) 1 other",
        "SELECT 1",
        "HELLO 3",
        "SCRIPT FLUSH",
        "FLUSHDB",
        "DBSIZE",
    ],
)
def test_a_watched_transaction_that_goes_beyond_its_key_changes_nothing(callers, keys, forbidden):
    watcher = callers[0]
    for key in keys:
        run(watcher, "MSET KEY old other old, WATCH KEY, MULTI", key)
        replies = watcher.ask_all(commands(f"SET KEY new, {forbidden}, SET KEY newer, EXEC", key))
        assert isinstance(replies[-1], Error)
        assert watcher.ask("MGET", key, "other") == [b"old", b"old"]
        run(watcher, "WATCH KEY", key)
        assert try_to_write(watcher, key) == DONE
