"""The store in plain Python, on cachetools. It evicts the least recently used."""

import itertools
import math
from collections.abc import Mapping, Sequence

from rjcache._core.cluster.buckets import bucket_of
from rjcache._core.cluster.loads import Pressure
from rjcache._core.cluster.placement import home_cell
from rjcache_node.core.store.entry import (
    HOTTEST,
    POINTER,
    STUB,
    Arrival,
    Entry,
    Fields,
    is_stub,
    size_in,
)
from rjcache_node.core.store.shards import EXPIRY, HEADER, SPLIT_ABOVE, Shard, Shards, fuller
from rjcache_node.core.store.store import (
    SHRINKING_STEP,
    Cutoff,
    OnChange,
    OnDropped,
    Stamp,
    starts_with_any,
)

# Bytes that cachetools and the allocator spend on an entry, in a shard with many overwrites.
ENTRY_OVERHEAD = 420
# A key is charged twice, as an overwritten entry's key lingers in the shard's heap of expiries.
_KEY_COPIES = 2


def cost(key: bytes, packed_size: int) -> int:
    return ENTRY_OVERHEAD + _KEY_COPIES * len(key) + packed_size


def _beside(packed: bytes) -> int:
    """The bytes that it is charged for outside the store."""
    return size_in(packed[HEADER.size :]) if is_stub(packed[0]) else 0


def _charge(key: bytes, packed: bytes) -> int:
    return cost(key, len(packed)) + _beside(packed)


def _unpack(packed: bytes) -> Entry:
    return Entry._make((*HEADER.unpack_from(packed), packed[HEADER.size :]))


def _is_like(one: bytes, other: bytes) -> bool:
    """Whether neither is a pointer or a stub, and they expire at the same time."""
    return one[0] < STUB > other[0] and one[EXPIRY] == other[EXPIRY]


class CachetoolsStore:
    name = "cachetools"
    failed_allocations = 0

    def __init__(self, max_memory: int, max_items: int | None, on_dropped: OnDropped) -> None:
        self.max_memory = max_memory
        self.max_items = max_items
        self.items = 0
        self.used_bytes = 0
        self.evictions = 0
        self.expiries = 0
        self.on_change: OnChange = None
        self._byte_limit = max_memory
        self._item_limit = max_items or math.inf
        self._on_dropped = on_dropped
        self._shards = Shards()
        self._last_split = -math.inf
        self._tidy_cursor = 0

    @property
    def is_shrinking(self) -> bool:
        return self._byte_limit > self.max_memory

    def resize(self, max_memory: int) -> None:
        self.max_memory = max_memory
        self._byte_limit = max(max_memory, min(self.used_bytes, self._byte_limit))

    def get(self, key: bytes) -> Entry | None:
        packed = self._shards.at[bucket_of(key)].cache[key]
        return None if packed is None else _unpack(packed)

    def peek(self, key: bytes) -> Entry | None:
        packed = self._shards.at[bucket_of(key)].peek(key)
        return None if packed is None else _unpack(packed)

    def use(self, key: bytes) -> None:
        self._shards.at[bucket_of(key)].cache[key]

    def pressure(self, key: bytes, value_size: int) -> Pressure:
        items, size = self.items + 1, self.used_bytes + cost(key, HEADER.size + value_size)
        if items <= self._item_limit and size <= self._byte_limit:
            return Pressure.NONE
        if old := self._shards.at[bucket_of(key)].peek(key):
            items -= old[0] != POINTER
            size -= _charge(key, old)
        if items > self._item_limit:
            return Pressure.ITEMS
        return Pressure.BYTES if size > self._byte_limit else Pressure.NONE

    def has_room(self, keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
        size = sum(cost(key, HEADER.size + len(v)) for key, v in zip(keys, values, strict=True))
        fits = self.used_bytes + size <= self._byte_limit
        return fits and self.items + len(keys) <= self._item_limit

    def put(self, key: bytes, entry: Fields, now: float) -> None:
        if self.on_change:
            self.on_change(key)
        self._put(key, entry, now)

    def _put(self, key: bytes, entry: Fields, now: float) -> None:
        shard, packed = self._shards.at[bucket_of(key)], HEADER.pack(*entry[:-1]) + entry[-1]
        if old := shard.peek(key):
            grown = self.used_bytes + len(packed) - len(old)
            if grown <= self._byte_limit and _is_like(old, packed):
                shard.overwrite(key, packed)
                self.used_bytes = grown
                return
            self._make_way(shard, key, old, packed)
        is_item, size = packed[0] != POINTER, _charge(key, packed)
        while self.used_bytes and (
            self.items + is_item > self._item_limit or self.used_bytes + size > self._byte_limit
        ):
            needs_bytes = self.used_bytes + size > self._byte_limit
            self._evict_one(self._shards.next_to_evict(), now, needs_bytes=needs_bytes)
        shard.add(key, packed)
        self.items += is_item
        self.used_bytes += size
        if shard.count > SPLIT_ABOVE:
            self._split(shard, now)

    def warmths(self, keys: Sequence[bytes]) -> bytes:
        found, ranks = bytearray(len(keys)), dict[Shard, dict[bytes, int]]()
        for at, key in enumerate(keys):
            shard = self._shards.at[bucket_of(key)]
            if shard not in ranks:
                ranks[shard] = dict(zip(shard.cache.by_use, itertools.count(1)))
            if rank := ranks[shard].get(key):
                found[at] = math.ceil(HOTTEST * rank / shard.count)
        return bytes(found)

    def set_warmths(self, warmths: Mapping[bytes, int]) -> None:
        by_shard: dict[Shard, dict[bytes, int]] = {}
        for key, warmth in warmths.items():
            shard = self._shards.at[bucket_of(key)]
            # This is a use, which puts the key where `rank_arrivals` looks for it.
            if shard.cache[key] is not None:
                by_shard.setdefault(shard, {})[key] = warmth
        for shard, some in by_shard.items():
            shard.rank_arrivals(some)

    def adopt(self, arrivals: Sequence[Arrival], now: float, is_awaited: bool = False) -> None:
        by_shard: dict[Shard, dict[bytes, Arrival]] = {}
        for arrival in arrivals:
            key, entry, _ = arrival
            if is_awaited:
                # A caller is about to use this entry, so its old warmth does not matter.
                self._put(key, entry, now)
            else:
                by_shard.setdefault(self._shards.at[bucket_of(key)], {})[key] = arrival
        for shard, some in by_shard.items():
            self._adopt_into(shard, list(some.values()), now)

    def remove(self, key: bytes) -> None:
        shard = self._shards.at[bucket_of(key)]
        if old := shard.peek(key):
            del shard.cache[key]
            self._forget(shard, key, old)

    def scan(self, cursor: int, cutoff: Cutoff) -> tuple[list[Stamp], int]:
        shard, found = self._shards.at[cursor], []
        epochs, oldest_generation, prefixes, alive_at = cutoff
        for key, packed in shard.items():
            kind, epoch, generation, _, expires = HEADER.unpack_from(packed)
            is_old = epoch < epochs[home_cell(key, len(epochs))] or (
                generation < oldest_generation and starts_with_any(key, prefixes)
            )
            if (
                is_old
                and expires > alive_at
                and (cursor == shard.start or bucket_of(key) >= cursor)
            ):
                size = _beside(packed) or len(packed) - HEADER.size
                found.append((key, epoch, generation, size, kind))
        return found, shard.next_cursor

    def tidy(self, now: float) -> bool:
        if self.is_shrinking:
            self._shrink(now)
            return True
        shards, cursor = self._shards, self._tidy_cursor
        self._expire(shards.at[cursor], now)
        if shards.merge_if_sparse(shards.at[cursor]):
            self._expire(shards.at[cursor], now)
        self._tidy_cursor = shards.at[cursor].next_cursor
        return self._tidy_cursor != 0

    def _shrink(self, now: float) -> None:
        used = min(self.used_bytes, self._byte_limit)
        self._byte_limit = max(self.max_memory, used - SHRINKING_STEP)
        while self.used_bytes > self._byte_limit:
            self._evict_one(self._shards.next_to_evict(), now, needs_bytes=True)

    def _adopt_into(self, shard: Shard, arrivals: Sequence[Arrival], now: float) -> None:
        for key, entry, _ in arrivals:
            packed = HEADER.pack(*entry[:-1]) + entry[-1]
            if old := shard.peek(key):
                self._make_way(shard, key, old, packed)
            shard.add(key, packed)
            self.items += packed[0] != POINTER
            self.used_bytes += _charge(key, packed)
        shard.rank_arrivals({key: warmth for key, _, warmth in arrivals})
        # Evict from this shard while it is the fuller, since a hand-off fills one shard after
        # another. Its turns are limited, as it may have only pointers, which free no item.
        turns = shard.count
        while self.items > self._item_limit or self.used_bytes > self._byte_limit:
            fullest = self._shards.next_to_evict()
            if turns:
                fullest, turns = fuller(shard, fullest), turns - 1
            self._evict_one(fullest, now, needs_bytes=self.used_bytes > self._byte_limit)
        if shard.count > SPLIT_ABOVE:
            self._split(shard, now)

    def _make_way(self, shard: Shard, key: bytes, old: bytes, new: bytes) -> None:
        del shard.cache[key]
        same_pointer = old[0] == new[0] == POINTER and new.endswith(old[HEADER.size :])
        are_stubs = is_stub(old[0]) and is_stub(new[0])
        self._forget(shard, key, old, report=not (same_pointer or are_stubs))

    def _split(self, shard: Shard, now: float) -> None:
        # One split for each `now`. Shards fill at the same pace, so a batch could split many.
        if now != self._last_split:
            self._last_split = now
            self._shards.split(shard)

    def _evict_one(self, shard: Shard, now: float, *, needs_bytes: bool) -> None:
        if not shard.count or self._expire(shard, now):
            return
        key, packed = shard.cache.popitem()
        if packed[0] == POINTER and not needs_bytes:
            # Put the pointer back: dropping it would lose a value and free no item.
            shard.cache[key] = packed
        else:
            self._forget(shard, key, packed)
            self.evictions += 1

    def _expire(self, shard: Shard, now: float) -> bool:
        expired = shard.cache.expire(now)
        for key, packed in expired:
            self._forget(shard, key, packed)
        self.expiries += len(expired)
        return bool(expired)

    def _forget(self, shard: Shard, key: bytes, packed: bytes, *, report: bool = True) -> None:
        shard.count -= 1
        self.used_bytes -= _charge(key, packed)
        self.items -= packed[0] != POINTER
        if self.on_change:
            self.on_change(key)
        if report and packed[0] >= STUB:
            self._on_dropped(key, _unpack(packed))
