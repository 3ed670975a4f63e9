import math
import random
from collections import OrderedDict

import pytest

from rjcache._core.loads import Pressure
from rjcache_node.core.store import cachetools_store as store_module
from rjcache_node.core.store import shards as shards_module
from rjcache_node.core.store.cachetools_store import Store, cost
from rjcache_node.core.store.entries import HEADER, POINTER, Pointer, expiry_of


def packed(value=b"", expires=math.inf, kind=0):
    return HEADER.pack(kind, 1, 0, 0, expires) + value


def pointer(token, expires=math.inf):
    return packed(Pointer(1, token).pack(), expires, POINTER)


def new_store(max_memory=2**30, max_items=None, dropped=None):
    dropped = [] if dropped is None else dropped
    return Store(max_memory, max_items, lambda key, _: dropped.append(key))


def contents(store):
    found, cursor = store.scan(0)
    while cursor:
        more, cursor = store.scan(cursor)
        found += more
    assert len(dict(found)) == len(found)
    return dict(found)


def tidy(store, now):
    cursor = None
    while cursor != 0:
        cursor = store.tidy(cursor or 0, now)


@pytest.fixture
def tiny_shards(monkeypatch):
    monkeypatch.setattr(store_module, "SPLIT_ABOVE", 8)
    monkeypatch.setattr(shards_module, "MERGE_BELOW", 4)


@pytest.mark.parametrize("seed", range(30))
def test_one_shard_is_an_exact_lru(seed):
    rng = random.Random(seed)
    store, model = new_store(max_memory=15_000, max_items=20), OrderedDict()
    for now in range(1, 1000):
        key, action = b"%d" % rng.randrange(50), rng.random()
        if action < 0.5:
            model.pop(key, None)
            model[key] = packed(rng.randbytes(rng.choice([0, 10, 2000])))
            store.put(key, model[key], now)
            while len(model) > 20 or sum(cost(k, len(v)) for k, v in model.items()) > 15_000:
                model.popitem(last=False)
        elif action < 0.9:
            assert store.get(key) == model.get(key)
            if key in model:
                model.move_to_end(key)
        else:
            store.remove(key)
            model.pop(key, None)
    assert contents(store) == model


@pytest.mark.parametrize("seed", range(30))
def test_shards_that_split_and_merge_behave_as_a_dict(seed, tiny_shards):
    rng = random.Random(seed)
    store, model = new_store(), {}
    for now in range(1, 2000):
        key, growing = b"%d" % rng.randrange(300), now // 500 % 2 == 0
        if rng.random() < (0.8 if growing else 0.1):
            expires = rng.choice([math.inf, now + rng.randint(1, 300)])
            model[key] = rng.choice([packed(rng.randbytes(9), expires), pointer(now, expires)])
            store.put(key, model[key], now)
        else:
            store.remove(key)
            model.pop(key, None)
        if now % 50 == 0:
            tidy(store, now)
            model = {key: entry for key, entry in model.items() if expiry_of(entry) > now}
            assert contents(store) == model
            assert store.items == sum(entry[0] != POINTER for entry in model.values())
            assert store.bytes == sum(cost(key, len(entry)) for key, entry in model.items())


def test_a_scan_meets_each_lasting_key_once_while_shards_change(tiny_shards):
    store, lasting = new_store(), {b"lasting %d" % n for n in range(100)}
    for now, key in enumerate(sorted(lasting), start=1):
        store.put(key, packed(), now)
    met, cursor = [], None
    while cursor != 0:
        found, cursor = store.scan(cursor or 0)
        met += [key for key, _ in found if key in lasting]
        for _ in range(60):
            now += 1
            store.put(b"passing %d" % now, packed(expires=now + 100), now)
        tidy(store, now + (1000 if len(met) % 2 else 0))
    assert sorted(met) == sorted(lasting)


def test_many_shards_hit_as_often_as_one_exact_lru():
    rng = random.Random(1)
    store, model = new_store(max_items=6000), OrderedDict()
    hits = exact_hits = 0
    for now in range(1, 100_001):
        key = b"%d" % int(100_000 ** rng.random())
        if store.get(key):
            hits += 1
        else:
            store.put(key, packed(), now)
        exact_hits += key in model
        model[key] = model.pop(key, None)
        if len(model) > 6000:
            model.popitem(last=False)
    assert store.items == 6000
    assert abs(hits - exact_hits) < 300


def test_an_expired_entry_goes_before_a_live_one():
    store = new_store(max_items=2)
    store.put(b"old", packed(), 1)
    store.put(b"brief", packed(expires=3), 2)
    store.put(b"new", packed(), 4)
    assert set(contents(store)) == {b"old", b"new"}


def test_a_pointer_is_bytes_but_no_item():
    store = new_store(max_items=1)
    store.put(b"value", packed(), 1)
    store.put(b"pointer", pointer(1), 2)
    assert (store.items, len(contents(store))) == (1, 2)
    assert store.pressure(b"value", 0) is Pressure.NONE
    assert store.pressure(b"pointer", 0) is Pressure.ITEMS
    assert store.pressure(b"value", 2**30) is Pressure.BYTES


def test_the_item_limit_evicts_no_pointer():
    store = new_store(max_items=1)
    for now, entry in enumerate([pointer(1), pointer(2), packed(), packed()]):
        store.put(b"%d" % now, entry, now)
    assert set(contents(store)) == {b"0", b"1", b"3"}


def test_a_pointer_is_reported_however_it_goes_but_not_when_it_stays():
    dropped = []
    store = new_store(dropped=dropped)
    for key in (b"removed", b"replaced", b"touched"):
        store.put(key, pointer(1), 1)
    store.put(b"expired", pointer(1, expires=2), 1)
    store.remove(b"removed")
    store.put(b"replaced", pointer(2), 1)
    store.put(b"touched", pointer(1, expires=9), 1)
    tidy(store, 3)
    assert dropped == [b"removed", b"replaced", b"expired"]
