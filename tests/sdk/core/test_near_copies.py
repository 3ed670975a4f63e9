import math
import tracemalloc
from types import SimpleNamespace

import pytest

from rjcache._core.near.copies import Copies, Copy, size_for
from rjcache._core.recalls import RecallLog

LEASE = SimpleNamespace(until=10.0)


def keep(copies, key, value=b"value", lease=LEASE, expires=math.inf):
    copy = Copy(key, (value, 0), lease)
    copies.add(copy)
    copy.expires = expires


def test_a_copy_answers_until_its_lease_or_its_own_life_ends():
    copies = Copies(2**20)
    keep(copies, b"long")
    keep(copies, b"short", expires=5.0)
    found = [[bool(copies.find(key, now)) for key in (b"long", b"short")] for now in (4, 5, 10)]
    assert found == [[True, True], [True, False], [False, False]]


def test_a_prefix_drops_only_one_homes_copies():
    copies = Copies(2**20)
    keep(copies, b"a1")
    keep(copies, b"a2", lease=SimpleNamespace(until=10.0))
    keep(copies, b"b1")
    copies.drop_under((b"a",), LEASE)
    assert [key for key in (b"a1", b"a2", b"b1") if copies.find(key, 0)] == [b"a2", b"b1"]


@pytest.mark.parametrize("value_size", [0, 100, 5000, 100_000])
def test_the_memory_taken_stays_within_the_size(value_size):
    size = 2**20
    tracemalloc.start()
    try:
        copies, most = Copies(size), 0
        for number in range(10_000):
            keep(copies, b"key %d" % (number % 7000), bytes(value_size), expires=number + 0.5)
            if number % 5 == 0:
                copies.drop([b"key %d" % (number - 3)])
            most = max(most, tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert size / 3 < most <= size


def test_copies_that_are_read_outlast_a_flood_of_those_that_are_not():
    copies = Copies(size_for(200, 20))
    read = [b"read %d" % number for number in range(50)]
    for key in read:
        keep(copies, key)
    for number in range(5000):
        assert copies.find(read[number % len(read)], 0)
        keep(copies, b"flood %d" % number)
    assert 200 <= len(copies) < 240


def test_large_copies_do_not_pile_up_while_another_thread_counts():
    copies, large = Copies(2**20), bytes(60_000)
    for number in range(20):
        keep(copies, b"key %d" % number, large)
    copies._ledger._turn.pop()
    for number in range(20, 60):
        keep(copies, b"key %d" % number, large)
    assert (len(copies) + len(copies._ledger.uncounted)) * len(large) <= 2**20


def test_one_eviction_does_not_sweep_a_whole_cache_of_copies_in_use():
    copies = Copies(size_for(10_000, 15))
    for number in range(10_000):
        keep(copies, b"%10d" % number)
        copies.find(b"%10d" % number, 0)
    keep(copies, b"%10d" % 10_000)
    copies.count()
    assert len(copies) == 10_000
    assert sum(copy.uses for copy in copies._by_key.values()) > 8000


def test_a_recall_overtakes_only_the_keys_that_it_covers():
    log = RecallLog()
    log.note([b"earlier"])
    mark = log.mark
    log.note([b"named"], [b"under:"])
    keys = [b"earlier", b"named", b"named too", b"under:this"]
    assert [key for key in keys if log.has_overtaken(mark, key)] == [b"named", b"under:this"]


@pytest.mark.parametrize(("recalls", "keys_in_each"), [(1000, 1), (1, 1000)])
def test_more_recalls_than_are_remembered_overtake_every_key(recalls, keys_in_each):
    log = RecallLog()
    mark = log.mark
    for _ in range(recalls):
        log.note([b"other"] * keys_in_each)
    assert log.has_overtaken(mark, b"key")
    assert not log.has_overtaken(log.mark, b"key")
