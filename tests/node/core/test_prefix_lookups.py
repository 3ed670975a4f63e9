"""Finding keys, fills and deletions by prefix: the right ones, without a look at the rest."""

import itertools
import random

import pytest

from rjcache_node.core.state import sorted_keys
from rjcache_node.core.state.deleted import DeletedPrefixes
from rjcache_node.core.state.fills import Fills
from rjcache_node.core.state.sorted_keys import SortedKeys
from tests.support.work import lines_in

WORDS = [bytes(each) for size in range(6) for each in itertools.product(b"\0a\xff", repeat=size)]


@pytest.mark.parametrize("longest_run", [2, 16, 512])
def test_sorted_keys_agree_with_a_set(monkeypatch, longest_run):
    monkeypatch.setattr(sorted_keys, "_LONGEST_RUN", longest_run)
    rng, keys, model = random.Random(0), SortedKeys(), set()
    for turn in range(2000):
        some = rng.choices(WORDS, k=rng.choice([1, 1, 5, 100]))
        if (turn // 200 % 2 == 0) == (rng.random() < 0.9):
            keys.add(some)
            model.update(some)
        else:
            keys.remove(some)
            model.difference_update(some)
        prefix, most = rng.choice(WORDS)[: rng.randrange(4)], rng.randint(1, 40)
        found = keys.under(prefix, most)
        while found and (more := keys.under(prefix, most, found[-1])):
            assert len(more) <= most
            found += more
        assert found == sorted(each for each in model if each.startswith(prefix))


def test_cancelling_fills_by_prefix_looks_at_no_others():
    def cost(others):
        fills = Fills()
        for key in [b"a:1", b"a:2", b"a:1", *(b"b:%d" % number for number in range(others))]:
            fills.grant(key, 1, 1, 0)
        lines = lines_in(fills.cancel_under, b"a:")
        assert len(fills.by_key) == others
        return lines

    assert cost(5000) < 1.5 * cost(10)


def test_deleted_prefixes_agree_with_a_list():
    rng = random.Random(0)
    for _ in range(50):
        deleted, floors = DeletedPrefixes(), list(enumerate(rng.choices(WORDS[1:], k=30), 1))
        for floor, prefix in floors:
            deleted.add(prefix, floor)
        purged = rng.randrange(30)
        for prefixes, left in ((deleted, floors), (deleted.above(purged), floors[purged:])):
            for key in WORDS:
                generation = rng.randrange(31)
                is_deleted = any(generation < floor and key.startswith(p) for floor, p in left)
                assert prefixes.covers(key, generation) == is_deleted


def test_checking_a_key_costs_the_same_however_many_lengths_were_deleted():
    def cost(lengths):
        deleted = DeletedPrefixes()
        for length in range(lengths):
            deleted.add(b"b" * (length + 1))
        deleted.add(b"a:", 2)
        return lines_in(deleted.covers, b"a:key", 1), lines_in(deleted.covers, b"a:key", 2)

    assert cost(1000) == cost(10)
