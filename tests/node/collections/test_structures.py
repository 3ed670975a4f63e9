"""Each collection against one of Python's own structures, as it grows and shrinks."""

import gc
import math
import random

import pytest

from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_LIST, COLLECTION_SORTED_SET
from rjcache_node.core.collections import packing
from rjcache_node.core.collections import table as tables
from rjcache_node.core.collections.packing import Assembly, part_from, row_count, unpack_small
from rjcache_node.core.collections.tree import FANOUT, PAGE_SIZE, Branch
from rjcache_node.core.values.doubles import spell_double
from tests.support.stores import needs_compiled

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 8))]
# The sizes that a collection heads for, in turn. The largest needs branches of branches.
SIZES = [20, 300, 8, 2500, 300, 0, 200, 10]


def text(rng):
    """Mostly short. Some need the long form of a length, and a few fill a page alone."""
    size = rng.choices([0, 4, 100, 254, 255, 3000], [1, 30, 60, 2, 2, 1])[0]
    return b"same start, over 32 bytes long..."[: rng.choice([0, 40])] + rng.randbytes(size)


def steps(rng, model):
    """How many members to add, or if negative to remove, so as to reach each size."""
    for size in SIZES:
        while gap := size - len(model):
            amount = min(rng.choice([1, 2, abs(gap) // 3 + 1]), abs(gap))
            yield amount if (gap > 0) == (rng.random() < 0.9) else -min(amount, len(model))


def height_of(tree):
    """It also checks the tree."""
    if not isinstance(tree, Branch):
        assert tree.size == len(tree.page)
        return 0
    assert len(tree.children) <= FANOUT
    assert tree.page == tree.children[0].page
    for field in ("count", "size", "page_count"):
        assert getattr(tree, field) == sum(getattr(child, field) for child in tree.children)
    for child in tree.children:
        assert child.count == 1 or (
            child.count and (isinstance(child, Branch) or child.size <= PAGE_SIZE)
        )
    (height,) = {height_of(child) for child in tree.children}
    return height + 1


def apply(changes, model):
    model |= changes
    for name in [name for name, value in changes.items() if value is None]:
        del model[name]


def all_rows(collection):
    return collection.rows(0, collection.tree.count)


def bytes_of(tree):
    return b"".join(tree.pages(0, tree.count))


def copy_of(collection):
    """By way of its bytes."""
    if collection.is_small:
        return unpack_small(collection.type, collection.tree.page)
    assembly = Assembly(collection.type)
    while assembly.rows.count < row_count(collection):
        assembly.add(part_from(collection, assembly.rows.count))
    return assembly.finish()


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(packing, "PART_SIZE", 30_000)


class Tour:
    """Checks each state, and that no later write changed it."""

    def __init__(self):
        self.forms, self.heights, self._kept = [], set(), None

    def check(self, collection, expected):
        self.heights.add(height_of(collection.tree))
        if self.forms[-1:] != [collection.is_small]:
            self.forms.append(collection.is_small)
        copy = copy_of(collection)
        assert all_rows(copy) == expected
        assert list(map(bytes_of, copy.trees())) == list(map(bytes_of, collection.trees()))
        if self._kept:
            assert all_rows(self._kept[0]) == self._kept[1]
        self._kept = collection, expected

    def end(self):
        assert self.forms.count(False) >= 3
        assert self.forms[-1]
        assert max(self.heights) >= 2


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_is_a_dict(seed):
    rng, tour = random.Random(seed), Tour()
    table, model = unpack_small(COLLECTION_HASH, b""), {}
    for amount in steps(rng, model):
        changes = {text(rng): text(rng)[:20] for _ in range(amount)}
        changes |= dict.fromkeys(rng.sample(list(model), max(-amount, 0)))
        changes |= dict.fromkeys(rng.sample(list(model), min(len(model), 1))[:amount], b"new")
        changes[b"never there"] = None
        table = table.changed(changes)
        apply(changes, model)
        assert [table.get(name) for name in changes] == list(changes.values())
        assert dict(all_rows(table)) == model
        tour.check(table, all_rows(table))
    tour.end()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_list_is_a_list(seed):
    rng, tour = random.Random(seed), Tour()
    elements, model = unpack_small(COLLECTION_LIST, b""), []
    for amount in steps(rng, model):
        last = len(model) + min(amount, 0)
        start = rng.choice([0, last, rng.randint(0, last)])
        stop, new = start - min(amount, 0), [text(rng) for _ in range(amount)]
        elements = elements.spliced(start, stop, new)
        model[start:stop] = new
        if model:
            wanted = elements.get(at := rng.randrange(len(model)))
            assert wanted == model[at]
            places = [index for index, each in enumerate(model) if each == wanted]
            assert elements.indexes_of(wanted, 0, len(model), 3, False) == places[:3]
            assert elements.indexes_of(wanted, 0, len(model), 3, True) == places[::-1][:3]
            most, backwards = rng.randint(1, 3), rng.random() < 0.5
            gone = places[-most:] if backwards else places[:most]
            left = [(each, b"") for index, each in enumerate(model) if index not in gone]
            assert all_rows(elements.without(wanted, most, backwards)) == left
        tour.check(elements, [(each, b"") for each in model])
    tour.end()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_sorted_set_is_a_sorted_dict(seed):
    rng, tour = random.Random(seed), Tour()
    sorted_set, model, order = unpack_small(COLLECTION_SORTED_SET, b""), {}, []

    def score():
        return rng.choice([0.0, 1.0, math.inf, -math.inf, 5e-324, rng.uniform(-9, 9), rng.random()])

    for amount in steps(rng, model):
        if amount < 0 and rng.random() < 0.5:
            start = rng.randint(0, len(model) + amount)
            sorted_set = sorted_set.without(start, start - amount)
            changes = dict.fromkeys(order[start : start - amount])
        else:
            changes = {name: score() for name in [*order[:1], *(text(rng) for _ in range(amount))]}
            changes |= dict.fromkeys(rng.sample(order, max(-amount, 0)))
            spelt = {
                name: new if new is None else spell_double(new) for name, new in changes.items()
            }
            sorted_set = sorted_set.changed(spelt)
        apply(changes, model)
        order = sorted(model, key=lambda name: (model[name], name))
        for name in list(changes)[:5]:
            assert sorted_set.rank(name) == (order.index(name) if name in model else None)
        limit = score()
        assert sorted_set.count_below(limit, False) == sum(each < limit for each in model.values())
        assert sorted_set.count_below(limit, True) == sum(each <= limit for each in model.values())
        expected = [(name, spell_double(model[name])) for name in order]
        assert sorted_set.is_small or sorted(all_rows(sorted_set.scores)) == sorted(expected)
        tour.check(sorted_set, expected)
    tour.end()


def test_a_small_table_keeps_the_order_in_which_names_came():
    names = [b"%064d" % number for number in range(128, 0, -1)]
    table = unpack_small(COLLECTION_HASH, b"").changed(dict.fromkeys(names, bytes(64)))
    table = table.changed({names[5]: b"changed", names[6]: None})
    assert table.is_small
    assert [name for name, _ in all_rows(table)] == names[:6] + names[7:]


def test_a_scan_gives_all_names_with_one_checksum_at_once(monkeypatch):
    monkeypatch.setattr(tables, "crc32", lambda name: int(name) // 7)
    names = [b"%d" % number for number in range(700)]
    table = unpack_small(COLLECTION_HASH, b"").changed(dict.fromkeys(names, b""))
    assert table.scan(0, 10) == (0, 14, 2)
    assert table.scan(99, 3) == (693, 700, 0)
    assert table.scan(2**63, 10) == (700, 700, 0)


def test_thousands_of_changes_at_once_may_empty_a_table_on_the_way():
    names = sorted((b"%d" % number for number in range(9000)), key=tables.crc32)
    table = unpack_small(COLLECTION_HASH, b"").changed(dict.fromkeys(names[:4096], b"old"))
    table = table.changed(dict.fromkeys(names[:4096]) | dict.fromkeys(names[4096:], b"new"))
    assert all_rows(table) == [(name, b"new") for name in names[4096:]]


@needs_compiled
def test_the_garbage_collector_has_no_page_to_look_at():
    elements = unpack_small(COLLECTION_LIST, b"").spliced(0, 0, [bytes(1000)] * 100)
    assert not any(map(gc.is_tracked, elements.tree.children[0].children))


def test_removals_all_over_a_table_give_its_pages_back():
    names = [b"%d" % number for number in range(20_000)]
    table = unpack_small(COLLECTION_HASH, b"").changed(dict.fromkeys(names, b""))
    for name in names[1000:]:
        table = table.changed({name: None})
    assert table.tree.page_count <= 4 * table.tree.size // PAGE_SIZE
    assert table.memory() < 1.5 * table.tree.size
