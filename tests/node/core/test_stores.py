"""What both stores promise, and the order in which the cachetools store evicts."""

import math
import random
from collections import OrderedDict

import pytest

from rjcache._core.cluster.buckets import bucket_of
from rjcache._core.cluster.loads import Pressure
from rjcache._core.cluster.placement import jump
from rjcache._core.stores import StoreKind
from rjcache_node.core.state.deleted import DeletedPrefixes
from rjcache_node.core.store import cachetools_store, shards
from rjcache_node.core.store.choice import new_store
from rjcache_node.core.store.entry import POINTER
from rjcache_node.core.store.store import EVERYTHING, LAST_EPOCH, Cutoff
from tests.support import long
from tests.support.stores import (
    BOTH_STORES,
    contents,
    keys_in,
    pointer,
    scan,
    tidy,
    tiny_packed_store,
    value,
)


@pytest.fixture(params=BOTH_STORES)
def make(request):
    def make(max_memory=2**30, max_items=None, dropped=None):
        dropped = [] if dropped is None else dropped
        kind = StoreKind(request.param)
        return new_store(kind, max_memory, max_items, lambda key, _: dropped.append(key), 1)

    return make


@pytest.fixture
def tiny_parts(monkeypatch):
    for change in tiny_packed_store(table=8):
        monkeypatch.setattr(*change)
    monkeypatch.setattr(cachetools_store, "SPLIT_ABOVE", 8)
    monkeypatch.setattr(shards, "MERGE_BELOW", 4)


@pytest.mark.parametrize("seed", [*range(10), *map(long, range(10, 30))])
def test_a_store_with_room_behaves_as_a_dict(make, seed, tiny_parts):
    rng = random.Random(seed)
    store, model = make(), {}
    for now in range(1, 2000):
        key, growing = b"%d" % rng.randrange(300), now // 500 % 2 == 0
        if rng.random() < (0.8 if growing else 0.1):
            expires = rng.choice([math.inf, now + rng.randint(1, 300)])
            model[key] = rng.choice([value(rng.randbytes(9), expires), pointer(now, expires)])
            store.put(key, model[key], now)
        else:
            store.remove(key)
            model.pop(key, None)
        if now % 50 == 0:
            tidy(store, now)
            model = {key: entry for key, entry in model.items() if entry.expires > now}
            assert contents(store) == model
            assert store.items == sum(entry.kind != POINTER for entry in model.values())
            assert store.used_bytes == charged_afresh(make(), model)


def charged_afresh(store, entries):
    for key, entry in entries.items():
        store.put(key, entry, 0)
    return store.used_bytes


def test_a_scan_meets_each_lasting_key_once_while_the_store_changes(make, tiny_parts):
    store, lasting = make(), {b"lasting %d" % n for n in range(100)}
    for now, key in enumerate(sorted(lasting), start=1):
        store.put(key, value(), now)
    met, cursor = [], None
    while cursor != 0:
        found, cursor = store.scan(cursor or 0, EVERYTHING)
        met += [key for key, *_ in found if key in lasting]
        for _ in range(60 if now < 3000 else 0):
            now += 1
            store.put(b"passing %d" % now, value(expires=now + 100), now)
        tidy(store, now + (1000 if len(met) % 2 else 0))
    assert sorted(met) == sorted(lasting)


@pytest.mark.parametrize("cursor", [1, 5000, 16_383])
def test_any_bucket_is_a_cursor(make, cursor):
    store, keys = make(), {b"%d" % number for number in range(400)}
    for key in keys:
        store.put(key, value(), 1)
    found, following = store.scan(cursor, EVERYTHING)
    assert ({key for key, *_ in found}, following) == (
        {k for k in keys if bucket_of(k) >= cursor},
        0,
    )


def test_a_cutoff_picks_live_entries_under_any_of_its_prefixes(make):
    store, rng = make(2**24), random.Random(0)
    keys = {bytes(rng.choices(b"ab\0\xff", k=rng.randint(1, 5))) for _ in range(300)}
    for key in keys:
        store.put(key, value(expires=1 + len(key) % 2 * 10), 0)
    for count in range(40):
        prefixes, deleted = rng.sample(sorted(keys), count), DeletedPrefixes()
        for floor, prefix in enumerate(prefixes, start=1):
            deleted.add(prefix, floor)
        later = tuple(prefixes[10:])
        assert all(deleted.covers(key, 10) == key.startswith(later) for key in keys)
        picked = {key for key, *_ in scan(store, Cutoff((0,), 1, deleted.outermost, alive_at=5))}
        assert picked == {key for key in keys if key.startswith(tuple(prefixes)) and len(key) % 2}


def test_a_cutoff_picks_entries_by_cell_epoch_and_generation(make, tiny_parts):
    rng, store, stamps = random.Random(1), make(), []
    for number in range(300):
        stamps.append((b"%d" % number, rng.randint(1, 4), rng.randint(0, 3), number, 0))
        key, epoch, generation, size, _ = stamps[-1]
        store.put(key, value(bytes(size))._replace(epoch=epoch, generation=generation), number)
    epochs = [0, 3, LAST_EPOCH]
    old = [each for each in stamps if each[1] < epochs[jump(each[0], 0, 3)] or each[2] < 1]
    assert sorted(scan(store, Cutoff(epochs, generation=1))) == sorted(old)


def test_an_expired_entry_goes_before_a_live_one(make):
    store = make(max_items=2)
    store.put(b"old", value(), 1)
    store.put(b"brief", value(expires=3), 2)
    store.put(b"new", value(), 4)
    assert keys_in(store) == {b"old", b"new"}
    assert (store.expiries, store.evictions) == (1, 0)


def test_a_pointer_is_bytes_but_no_item(make):
    store = make(max_items=1)
    store.put(b"value", value(), 1)
    store.put(b"pointer", pointer(1), 2)
    assert (store.items, len(keys_in(store))) == (1, 2)
    assert store.pressure(b"value", 0) is Pressure.NONE
    assert store.pressure(b"pointer", 0) is Pressure.ITEMS
    assert store.pressure(b"value", 2**30) is Pressure.BYTES


def test_a_batch_has_room_only_if_all_of_it_fits_both_limits(make):
    store = make(max_memory=2**15, max_items=3)
    store.put(b"old", value(), 1)
    assert store.has_room([b"a", b"b"], [bytes(8192)] * 2)
    assert not store.has_room([b"a", b"b"], [bytes(16_384)] * 2)
    assert not store.has_room([b"a", b"b", b"c"], [b""] * 3)


def test_the_item_limit_evicts_no_pointer(make):
    store = make(max_items=1)
    for now, entry in enumerate([pointer(1), pointer(2), value(), value()]):
        store.put(b"%d" % now, entry, now)
    assert keys_in(store) == {b"0", b"1", b"3"}


def test_a_pointer_is_reported_however_it_goes_but_not_when_it_stays(make):
    dropped = []
    store = make(dropped=dropped)
    for key in (b"removed", b"replaced", b"touched"):
        store.put(key, pointer(1), 1)
    store.put(b"expired", pointer(1, expires=2), 1)
    store.remove(b"removed")
    store.put(b"replaced", pointer(2), 1)
    store.put(b"touched", pointer(1, expires=9), 1)
    tidy(store, 3)
    assert dropped == [b"removed", b"replaced", b"expired"]


def test_the_largest_value_fits_under_the_longest_key_in_the_least_memory(make):
    store, key, entry = make(max_memory=2**15), bytes(4356), value(bytes(2**14))
    store.put(b"other", entry, 1)
    store.put(key, entry, 2)
    assert contents(store) == {key: entry}
    assert store.used_bytes <= store.max_memory


def lru_store(max_memory=2**30, max_items=None):
    return cachetools_store.CachetoolsStore(max_memory, max_items, None)


@pytest.mark.parametrize("seed", range(30))
def test_one_shard_is_an_exact_lru(seed):
    def charged():
        sizes = {key: shards.HEADER.size + len(entry.payload) for key, entry in model.items()}
        return sum(map(cachetools_store.cost, sizes, sizes.values()))

    rng = random.Random(seed)
    store, model = lru_store(max_memory=15_000, max_items=20), OrderedDict()
    for now in range(1, 1000):
        key, action = b"%d" % rng.randrange(50), rng.random()
        if action < 0.5:
            model.pop(key, None)
            model[key] = value(rng.randbytes(rng.choice([0, 10, 2000])))
            store.put(key, model[key], now)
            while len(model) > 20 or charged() > 15_000:
                model.popitem(last=False)
        elif action < 0.9:
            assert store.get(key) == model.get(key)
            if key in model:
                model.move_to_end(key)
        else:
            store.remove(key)
            model.pop(key, None)
    assert contents(store) == model


def test_many_shards_hit_as_often_as_one_exact_lru():
    rng = random.Random(1)
    store, model = lru_store(max_items=6000), OrderedDict()
    hits = exact_hits = 0
    for now in range(1, 100_001):
        key = b"%d" % int(100_000 ** rng.random())
        if store.get(key):
            hits += 1
        else:
            store.put(key, value(), now)
        exact_hits += key in model
        model[key] = model.pop(key, None)
        if len(model) > 6000:
            model.popitem(last=False)
    assert store.items == 6000
    assert abs(hits - exact_hits) < 300


def arrivals(name, count, warmth, entry=None):
    return [(b"%s %d" % (name, number), entry or value(), warmth) for number in range(count)]


def keys_of(some):
    return {key for key, *_ in some}


def test_warmth_rises_with_use_and_asking_for_it_is_no_use(make):
    store, keys = make(), [b"cold", b"warm", b"hot"]
    for key in reversed(keys):
        store.put(key, value(), 1)
    for key in [b"warm"] * 4 + [b"hot"] * 40:
        store.get(key)
    absent, cold, warm, hot = warmths = store.warmths([b"absent", *keys])
    assert 0 == absent < cold < warm < hot
    assert store.warmths([b"absent", *keys]) == warmths


def test_adopted_entries_keep_their_order_of_warmth(make):
    store, keys = make(), [b"%d" % number for number in range(4)]
    store.adopt([(keys[at], value(), [1, 100, 160, 255][at]) for at in (2, 0, 3, 1)], 1)
    warmths = list(store.warmths(keys))
    assert warmths == sorted(set(warmths))


@pytest.mark.parametrize("limits", [{"max_items": 2000}, {"max_memory": 2**18}])
def test_no_flood_of_cold_arrivals_pushes_out_a_hot_entry(make, limits):
    store, hot = make(**limits), arrivals(b"hot", 100, 250)
    store.adopt(arrivals(b"old", 5000, 1), 1)
    store.adopt(hot, 2)
    for now in range(3, 40):
        store.adopt(arrivals(b"cold %d" % now, 500, 1 + now), now)
        assert store.used_bytes <= store.max_memory
        assert store.items <= (store.max_items or math.inf)
    assert keys_in(store) >= keys_of(hot)
    assert store.items + store.evictions == 5100 + 37 * 500


def test_an_awaited_arrival_is_stored_however_cold(make):
    store, awaited = make(max_items=100), arrivals(b"awaited", 5, 1)
    store.adopt(arrivals(b"hot", 100, 250), 1)
    store.adopt(awaited, 2, True)
    assert keys_in(store) >= keys_of(awaited)


def test_an_arrival_that_is_turned_away_leaves_no_older_entry_and_no_copy(make):
    dropped = []
    store = make(max_memory=2**15, dropped=dropped)
    store.put(b"replaced", pointer(1), 1)
    store.adopt(arrivals(b"hot", 1, 250, value(bytes(20_000))), 1)
    store.adopt([(b"replaced", value(bytes(20_000)), 1)], 2)
    assert (keys_in(store), dropped) == ({b"hot 0"}, [b"replaced"])
    pointers = arrivals(b"pointer", 1000, 1, pointer(2))
    store.adopt(pointers, 3)
    assert sorted([*dropped[1:], *keys_in(store)]) == sorted([b"hot 0", *keys_of(pointers)])


def test_an_arrival_finds_room_among_many_pointers(make):
    store = make(max_items=1)
    store.adopt(arrivals(b"pointer", 5000, 1, pointer(1)), 1)
    store.adopt(arrivals(b"value", 20, 100), 2)
    assert (store.items, len(keys_in(store))) == (1, 5001)


def test_a_store_reports_each_entry_that_is_put_removed_evicted_or_swept(make):
    store, changed = make(max_items=3), []
    store.on_change = changed.append
    for key in (b"a", b"b", b"a"):
        store.put(key, value(b"1"), 0)
    store.put(b"brief", value(b"1", 1), 0)
    store.remove(b"a")
    store.remove(b"absent")
    tidy(store, 2)
    assert changed == [b"a", b"b", b"a", b"brief", b"a", b"brief"]

    changed.clear()
    store.adopt([(b"%d" % number, value(b"1"), 255) for number in range(3)], 2)
    assert changed == [b"b"]


def test_a_store_with_a_lower_limit_shrinks_in_steps_and_keeps_what_is_used(make):
    store = make(max_memory=2**22)
    keys = [b"%d" % number for number in range(2500)]
    for key in keys:
        store.put(key, value(bytes(1000)), 0)
    for key in keys[:100]:
        store.use(key)
    full = store.used_bytes
    store.resize(2**20)
    store.put(b"new", value(bytes(1000)), 0)
    assert store.is_shrinking
    assert full - 2**13 < store.used_bytes <= full
    store.tidy(0)
    assert full - 2**18 < store.used_bytes < full - 2**16
    tidy(store, 0)
    assert not store.is_shrinking
    assert 2**20 - 2**13 < store.used_bytes <= 2**20
    assert set(keys[:100]) <= set(keys_in(store))

    store.resize(2**22)
    assert not store.pressure(b"large", 2**20)


def test_warmths_can_be_set_from_another_stores(make):
    store = make()
    keys = [b"%d" % number for number in range(100)]
    for key in keys:
        store.put(key, value(b"1"), 0)
    store.set_warmths({keys[0]: 250, b"absent": 250, keys[99]: 1})
    hot, cold = store.warmths([keys[0], keys[99]])
    assert cold < 20 < 200 < hot
    assert store.items == 100
