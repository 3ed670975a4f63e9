"""What tests of the two stores share."""

import importlib
import math

import pytest

from rjcache_node.core.store.choice import NOT_COMPILED, is_compiled
from rjcache_node.core.store.entry import POINTER, Entry, Pointer
from rjcache_node.core.store.store import EVERYTHING

needs_compiled = pytest.mark.skipif(not is_compiled(), reason=NOT_COMPILED)
BOTH_STORES = [pytest.param("packed", marks=needs_compiled), "cachetools"]


def value(payload=b"", expires=math.inf):
    return Entry(0, 1, 0, 0, expires, payload)


def pointer(token, expires=math.inf):
    return Entry(POINTER, 1, 0, 0, expires, Pointer(1, token).pack())


def tiny_packed_store(block=512, table=2):
    """Changes that make a few entries fill many blocks and tables: a module, a name and a value."""
    if not is_compiled():
        return []
    module = importlib.import_module("rjcache_node.core.store.packed.packed_store")
    sizes = {"SMALLEST_BLOCK": block, "LARGEST_BLOCK": block, "SPLIT_ABOVE": table}
    return [(module, name, size) for name, size in sizes.items()]


def scan(store, cutoff=EVERYTHING):
    found, cursor = store.scan(0, cutoff)
    while cursor:
        more, cursor = store.scan(cursor, cutoff)
        found += more
    return found


def keys_in(store):
    keys = [key for key, *_ in scan(store)]
    assert len(set(keys)) == len(keys)
    return set(keys)


def contents(store):
    return {key: store.get(key) for key in keys_in(store)}


def tidy(store, now):
    while store.tidy(now):
        pass
