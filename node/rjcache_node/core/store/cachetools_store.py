"""Packed entries within a limit on items and on bytes. It knows nothing of the cluster."""

import math
from collections.abc import Callable

from rjcache._core.loads import Pressure
from rjcache._core.placement import murmur3
from rjcache_node.core.store.entries import HEADER, POINTER, is_like
from rjcache_node.core.store.shards import SPLIT_ABOVE, SPOT_SHIFT, Shard, Shards, spot

# What cachetools and the allocator spend on an entry, in a shard that has seen many overwrites.
ENTRY_OVERHEAD = 420
# An overwritten entry's key lingers in the shard's heap of expiries.
_KEY_COPIES = 2


def cost(key: bytes, packed_size: int) -> int:
    return ENTRY_OVERHEAD + _KEY_COPIES * len(key) + packed_size


class Store:
    def __init__(
        self,
        max_memory: int,
        max_items: int | None,
        on_pointer_dropped: Callable[[bytes, bytes], None],
    ) -> None:
        self.max_memory = max_memory
        self.max_items = max_items
        self.items = 0
        self.bytes = 0
        self.evictions = 0
        self.expiries = 0
        self._item_limit = max_items or math.inf
        self._on_pointer_dropped = on_pointer_dropped
        self._shards = Shards()
        self._last_split = -math.inf

    def get(self, key: bytes) -> bytes | None:
        """An entry, perhaps expired. This counts as a use."""
        return self._shards.at[murmur3(key, 0) >> SPOT_SHIFT].cache[key]

    def has_room(self, count: int, key_bytes: int, value_bytes: int) -> bool:
        """Whether that many new values, of those sizes in all, fit without an eviction."""
        size = count * (ENTRY_OVERHEAD + HEADER.size) + _KEY_COPIES * key_bytes + value_bytes
        return self.items + count <= self._item_limit and self.bytes + size <= self.max_memory

    def pressure(self, key: bytes, value_size: int) -> Pressure:
        """The limit, if any, for which storing such a value would evict another."""
        items, size = self.items + 1, self.bytes + cost(key, HEADER.size + value_size)
        if items <= self._item_limit and size <= self.max_memory:
            return Pressure.NONE
        if old := self._shards.at[spot(key)].peek(key):
            items -= old[0] != POINTER
            size -= cost(key, len(old))
        if items > self._item_limit:
            return Pressure.ITEMS
        return Pressure.BYTES if size > self.max_memory else Pressure.NONE

    def put(self, key: bytes, packed: bytes, now: float) -> None:
        """Evicts what it must."""
        shard = self._shards.at[murmur3(key, 0) >> SPOT_SHIFT]
        if old := shard.peek(key):
            grown = self.bytes + len(packed) - len(old)
            if grown <= self.max_memory and is_like(old, packed):
                shard.overwrite(key, packed)
                self.bytes = grown
                return
            del shard.cache[key]
            same_pointer = old[0] == packed[0] == POINTER and packed.endswith(old[HEADER.size :])
            self._forget(shard, key, old, report=not same_pointer)
        is_item, size = packed[0] != POINTER, cost(key, len(packed))
        while self.bytes and (
            self.items + is_item > self._item_limit or self.bytes + size > self.max_memory
        ):
            self._evict_one(now, needs_bytes=self.bytes + size > self.max_memory)
        shard.add(key, packed)
        self.items += is_item
        self.bytes += size
        # Shards fill at the same pace, so one batch could otherwise split a great many of them.
        if shard.count > SPLIT_ABOVE and now != self._last_split:
            self._last_split = now
            self._shards.split(shard)

    def remove(self, key: bytes) -> None:
        shard = self._shards.at[spot(key)]
        if old := shard.peek(key):
            del shard.cache[key]
            self._forget(shard, key, old)

    def scan(self, cursor: int) -> tuple[list[tuple[bytes, bytes]], int]:
        """Some entries, and the cursor for the next ones. Start at 0, and stop when it is 0."""
        shard = self._shards.at[cursor]
        found = shard.items()
        if cursor > shard.start:
            found = [item for item in found if spot(item[0]) >= cursor]
        return found, shard.next_cursor

    def tidy(self, cursor: int, now: float) -> int:
        """Expire one shard's entries, and return a cursor as `scan` does."""
        shards = self._shards
        self._expire(shards.at[cursor], now)
        if shards.merge_if_sparse(shards.at[cursor]):
            self._expire(shards.at[cursor], now)
        return shards.at[cursor].next_cursor

    def _evict_one(self, now: float, *, needs_bytes: bool) -> None:
        shard = self._shards.next_to_evict()
        if not shard.count or self._expire(shard, now):
            return
        key, packed = shard.cache.popitem()
        if packed[0] == POINTER and not needs_bytes:
            # Dropping it would lose a value and free no item.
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
        self.bytes -= cost(key, len(packed))
        if packed[0] != POINTER:
            self.items -= 1
        elif report:
            self._on_pointer_dropped(key, packed)
