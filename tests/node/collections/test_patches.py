"""A patch turns one version of a large collection into another, and has little but the change."""

import random

import pytest

from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_LIST, COLLECTION_SORTED_SET
from rjcache_node.core.collections.packing import unpack_small
from rjcache_node.core.collections.patches import patched, splices_between
from tests.node.collections.test_structures import height_of
from tests.support import long

TYPES = [COLLECTION_HASH, COLLECTION_SORTED_SET, COLLECTION_LIST]


def grown(collection, rng, count):
    names = [rng.randbytes(rng.choice([8, 8, 8, 300])) for _ in range(count)]
    if collection.type == COLLECTION_LIST:
        at = rng.choice([0, collection.tree.count, rng.randint(0, collection.tree.count)])
        # Equal elements make it unclear where a change begins and ends.
        return collection.spliced(at, at, rng.choice([names, [b"same" * 9] * count]))
    return collection.changed({name: b"%d" % rng.randrange(100) for name in names})


def shrunk(collection, rng, count):
    start = rng.randint(0, collection.tree.count - count)
    if collection.type == COLLECTION_LIST:
        return collection.spliced(start, start + count, [])
    return collection.changed({name: None for name, _ in collection.rows(start, start + count)})


def rows_of(collection):
    return [b"".join(tree.pages(0, tree.count)) for tree in collection.trees()]


@pytest.mark.parametrize("type_", TYPES)
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 8))])
def test_a_copy_that_is_only_ever_patched_stays_the_same(type_, seed):
    rng = random.Random(seed)
    sent = original = grown(unpack_small(type_, b""), rng, 1000)
    copy = patched(type_, None, splices_between(None, original))
    for _ in range(60):
        for _ in range(rng.choice([0, 1, 1, 5])):
            count, spare = rng.choice([1, 1, 3, 100, 2000]), original.tree.count - 1000
            is_growth = rng.random() < 0.5
            original = (grown if is_growth else shrunk)(
                original, rng, count if is_growth else min(count, spare)
            )
        copy, sent = patched(type_, copy, splices_between(sent, original)), original
        assert rows_of(copy) == rows_of(original)
    for tree in copy.trees():
        height_of(tree)


@pytest.mark.parametrize("type_", TYPES)
def test_one_more_member_takes_one_row_in_each_tree(type_):
    rng = random.Random(0)
    old = grown(unpack_small(type_, b""), rng, 5000)
    for _ in range(200):
        new = grown(old, rng, 1)
        splices = splices_between(old, new)
        assert [stop - start for _, start, stop, _ in splices] == [0] * len(new.trees())
        old = new
