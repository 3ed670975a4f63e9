"""The packed store: its limits, and what it evicts.

Eviction is S3-FIFO (Yang and others, SOSP 2023). A new key enters a small queue. If it reaches the
end unused, it is evicted and leaves a ghost. If it was used, or comes back while its ghost lasts,
it enters the main queue, and goes round that once more for each use. Pointers have a third queue,
so that the limit on items, which dropping one would not help, never has to walk past them.

Only live entries count against `max_memory`, so none is evicted for the sake of dead space. That
comes back by compaction, which moves a block's live records to the end of their queue.
"""

from collections.abc import Mapping, Sequence

import cython
from cython import bint, double, size_t, uint
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.string import memcmp
from cython.cimports.rjcache_node.core.store.packed.contents import (
    SWEEP_STEP,
    Contents,
    Usage,
    beside,
    entry_from,
    entry_in,
    is_stub,
    key_bytes,
)
from cython.cimports.rjcache_node.core.store.packed.hashing import home_cell, murmur3
from cython.cimports.rjcache_node.core.store.packed.index import (
    Index,
    Key,
    Slot,
    location_in,
    walk_to,
)
from cython.cimports.rjcache_node.core.store.packed.log import (
    MAIN,
    POINTERS,
    SMALL,
    Location,
    Log,
    block_of,
    record_at,
)
from cython.cimports.rjcache_node.core.store.packed.pages import Pages
from cython.cimports.rjcache_node.core.store.packed.records import (
    LARGE,
    USES,
    Bytes,
    Header,
    Record,
    key_of,
    note_use,
    payload_of,
)
from cython.cimports.rjcache_node.core.store.packed.warmth import (
    ColdSearch,
    queue_for,
    rounded,
    uses_for,
    warmth_at,
)

from rjcache._core.cluster import buckets
from rjcache._core.cluster.loads import Pressure
from rjcache_node.core.store.entry import POINTER, Arrival, Entry, Fields
from rjcache_node.core.store.store import SHRINKING_STEP, Cutoff, OnChange, OnDropped, Stamp

# A block is `max_memory` divided by `BLOCKS`, but within these sizes in bytes.
BLOCKS = 256
SMALLEST_BLOCK = 512 * 2**10
LARGEST_BLOCK = 4 * 2**20
# A table with this many keys splits.
SPLIT_ABOVE = 2800

_POINTER = cython.declare(uint, POINTER)
_BUCKETS = cython.declare(uint, buckets.BUCKETS)
_BUCKET_SHIFT = cython.declare(uint, buckets.BUCKET_SHIFT)
# Entries that one write may spare for having been used, and two more for each that it evicts.
# Without a limit, a store of which everything was read would be copied whole within one request.
_CHANCES = cython.declare(size_t, 256)
# The uses that an entry keeps when it goes round the main queue again.
_MOST_USES_KEPT = cython.declare(uint, 2)
# The most victims that `ColdSearch` picks for one entry from another node. Ordinary eviction, which
# is quicker, makes any more room that it needs.
_MOST_SEARCHES = cython.declare(size_t, 8192)
# How much one step in the background compacts, and how much it frees, in bytes.
_COMPACTION_STEP = cython.declare(size_t, 2**19)
_FREED_A_STEP = cython.declare(size_t, 2**23)
_SHRINKING_STEP = cython.declare(size_t, SHRINKING_STEP)
# After a failed allocation the store shrinks by this many bytes, for this many seconds.
_RELIEF = cython.declare(size_t, 16 * 2**20)
_RELIEF_LASTS = cython.declare(double, 60)


@cython.final
@cython.cclass
class PackedStore:
    name = "packed"

    def __init__(
        self,
        max_memory: int,
        max_items: int | None,
        on_dropped: OnDropped,
        secret: int,
    ) -> None:
        block_size = min(max(max_memory // BLOCKS, SMALLEST_BLOCK), LARGEST_BLOCK)
        self.max_memory = max_memory
        self.max_items = max_items
        self.evictions = 0
        self.pages = Pages()
        log: Log = Log(self.pages, block_size, 2 * max_memory // block_size + 16)
        self.contents = Contents(log, Index(self.pages, log, secret, SPLIT_ABOVE))
        self._cold_search = ColdSearch(self.contents)
        self._limit = Usage(items=max_items or max_memory, bytes=max_memory)
        self._limit_restored_at = INFINITY
        self._least_scanned = SPLIT_ABOVE // 4
        self._chances = 0
        self._pointers_turn = 0
        self._sweep_budget, self._sweep_budget_for = 0, -INFINITY
        self._on_dropped = on_dropped

    @property
    def items(self) -> int:
        return int(self.contents.total().items)

    @property
    def used_bytes(self) -> int:
        return int(self.contents.total().bytes)

    @property
    def expiries(self) -> int:
        return int(self.contents.expiries)

    @property
    def failed_allocations(self) -> int:
        return int(self.pages.failures)

    @property
    def on_change(self) -> OnChange:
        on_change: OnChange = self.contents.on_change
        return on_change

    @on_change.setter
    def on_change(self, on_change: OnChange) -> None:
        self.contents.on_change = on_change

    @property
    def is_shrinking(self) -> bool:
        return bool(self._limit.bytes > self.max_memory)

    def resize(self, max_memory: int) -> None:
        self.max_memory = max_memory
        if self._limit_restored_at == INFINITY:
            used: size_t = min(self.contents.total().bytes, self._limit.bytes)
            self._limit.bytes = max(self.max_memory, used)

    def get(self, key: bytes) -> Entry | None:
        hashed: Key = self.contents.index.key(key, len(key))
        record: Record = self.contents.find(cython.address(hashed))
        if not record:
            return None
        note_use(record)
        entry: Entry = entry_in(record)
        return entry

    def peek(self, key: bytes) -> Entry | None:
        hashed: Key = self.contents.index.key(key, len(key))
        record: Record = self.contents.find(cython.address(hashed))
        entry: Entry | None = entry_in(record) if record else None
        return entry

    def use(self, key: bytes) -> None:
        hashed: Key = self.contents.index.key(key, len(key))
        record: Record = self.contents.find(cython.address(hashed))
        if record:
            note_use(record)

    def put(self, key: bytes, entry: Fields, now: float) -> None:
        header = cython.declare(Header)
        hashed: Key = self._describe(key, entry, cython.address(header))
        payload: bytes = entry[5]
        self.write(cython.address(hashed), cython.address(header), payload, now)

    def warmths(self, keys: Sequence[bytes]) -> bytes:
        found = bytearray()
        key: bytes
        for key in keys:
            hashed: Key = self.contents.index.key(key, len(key))
            slot = self.contents.index.find(cython.address(hashed))
            found.append(warmth_at(self.contents, location_in(slot[0]), -INFINITY) if slot else 0)
        return bytes(found)

    def set_warmths(self, warmths: Mapping[bytes, int]) -> None:
        key: bytes
        for key, warmth in warmths.items():
            hashed: Key = self.contents.index.key(key, len(key))
            record: Record = self.contents.find(cython.address(hashed))
            if record:
                record.flags = record.flags & ~USES | uses_for(warmth)

    def adopt(self, arrivals: Sequence[Arrival], now: float, is_awaited: bool = False) -> None:
        header = cython.declare(Header)
        key: bytes
        for key, entry, warmth in arrivals:
            hashed: Key = self._describe(key, entry, cython.address(header))
            payload: bytes = entry[5]
            self._adopt(
                cython.address(hashed), cython.address(header), payload, warmth, now, is_awaited
            )

    def remove(self, key: bytes) -> None:
        hashed: Key = self.contents.index.key(key, len(key))
        self.drop(cython.address(hashed))

    def pressure(self, key: bytes, value_size: int) -> Pressure:
        size: size_t = self.contents.charge(len(key), value_size)
        if self.fits(1, size):
            return Pressure.NONE
        hashed: Key = self.contents.index.key(key, len(key))
        old: Record = self.contents.find(cython.address(hashed))
        adds_item: bint = old == cython.NULL or old.kind == _POINTER
        if adds_item and self.contents.total().items >= self._limit.items:
            return Pressure.ITEMS
        if old:
            size -= min(size, self.contents.charge_for(old, payload_of(old)))
        return Pressure.NONE if self.fits(0, size) else Pressure.BYTES

    def has_room(self, keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
        size: size_t = 0
        for key, value in zip(keys, values, strict=True):
            size += self.contents.charge(len(key), len(value))
        return self.fits(len(keys), size)

    def scan(self, cursor: int, cutoff: Cutoff) -> tuple[list[Stamp], int]:
        epochs = cutoff.epoch_by_cell
        cells: size_t = len(epochs)
        generation: uint = cutoff.generation
        prefixes = list(cutoff.prefixes)
        alive_at: double = cutoff.alive_at
        if not (0 <= cursor < _BUCKETS and cells):
            raise ValueError("the cursor is not one that a scan gave, or there are no cells")
        first_bucket: uint = cursor
        start: uint = self.contents.index.starts[first_bucket]
        seen: size_t = 0
        found = []
        at: uint
        while start < _BUCKETS and seen <= self._least_scanned:
            table = cython.address(self.contents.index.tables[start])
            for at in range(table.size):
                record: Record = walk_to(table, at, self.contents.log.blocks)
                if not record or record.expires <= alive_at:
                    continue
                hash_: uint = murmur3(key_of(record), record.key_size)
                epoch: uint = epochs[home_cell(hash_, cells)]
                is_old: bint = record.epoch < epoch or (
                    record.generation < generation and is_under_any(record, prefixes)
                )
                if is_old and hash_ >> _BUCKET_SHIFT >= first_bucket:
                    size: size_t = beside(record, payload_of(record)) or record.payload_size
                    stamp = key_bytes(record), record.epoch, record.generation, size, record.kind
                    found.append(stamp)
            seen += table.count
            start += table.span
        return found, start % _BUCKETS

    def tidy(self, now: float) -> bool:
        if now >= self._limit_restored_at:
            self._limit_restored_at = INFINITY
            self.resize(self.max_memory)
        if self._limit.bytes > self.max_memory:
            self._shrink(now)
            return True
        if now >= self.contents.sweep_at:
            self.contents.sweep(now)
            self._report_dropped()
            return True
        if self.contents.compact(self.contents.log.block_size // 4, _COMPACTION_STEP):
            return True
        return bool(
            self.contents.log.free_spares(_FREED_A_STEP)
            or self.contents.index.free_empty_tables(256)
        )

    @cython.cfunc
    def write(
        self, key: cython.pointer[Key], header: Record, payload: Bytes, now: double
    ) -> cython.void:
        """As `put`. This sets the header's flags."""
        if self.contents.on_change is not None:
            self.contents.on_change(key.data[: key.size])
        header.flags = LARGE if self.contents.is_large(header.payload_size) else 0
        queue: uint = SMALL
        slot = self.contents.index.find(key)
        if slot:
            location: Location = location_in(slot[0])
            old: Record = record_at(self.contents.log.blocks, location)
            header.flags |= old.flags & USES
            note_use(header)
            if self.contents.overwrite(location, header, payload):
                return
            if old.kind != _POINTER:
                queue = self.contents.log.blocks[block_of(location)].queue
            self._make_way(key, slot, header)
        elif self.evictions and self.contents.index.take_ghost(key):
            queue = MAIN
        self._add(queue, key, header, payload, now)

    @cython.cfunc
    def drop(self, key: cython.pointer[Key]) -> cython.void:
        """As `remove`."""
        slot = self.contents.index.find(key)
        if slot:
            self.contents.drop(key, slot)
            self._report_dropped()

    @cython.cfunc
    def _make_way(
        self, key: cython.pointer[Key], slot: cython.pointer[Slot], header: Record
    ) -> cython.void:
        """Drop a record for this new one. A stub that another replaces is not reported."""
        was_stub: bint = is_stub(record_at(self.contents.log.blocks, location_in(slot[0])))
        self.contents.drop(key, slot)
        if was_stub and is_stub(header):
            self.contents.dropped.pop()

    @cython.cfunc
    def _describe(self, key: bytes, entry: Fields, header: Record) -> Key:
        """Fill in all of a header but its flags, and hash the key."""
        payload: bytes = entry[5]
        header.kind, header.epoch, header.generation = entry[0], entry[1], entry[2]
        header.version, header.expires = entry[3], entry[4]
        header.key_size, header.payload_size = len(key), len(payload)
        if header.key_size != len(key) or header.payload_size != len(payload):
            raise ValueError("the key or the value is too long for a record")
        return self.contents.index.key(key, len(key))

    @cython.cfunc
    def _adopt(
        self,
        key: cython.pointer[Key],
        header: Record,
        payload: Bytes,
        warmth: uint,
        now: double,
        is_awaited: bint,
    ) -> cython.void:
        header.flags = LARGE if self.contents.is_large(header.payload_size) else 0
        header.flags |= uses_for(warmth)
        slot = self.contents.index.find(key)
        if slot:
            # A pointer that replaces itself must not be reported as dropped.
            if header.kind == _POINTER and self.contents.overwrite(
                location_in(slot[0]), header, payload
            ):
                return
            self._make_way(key, slot, header)
        size: size_t = self.contents.charge_for(header, payload)
        if is_awaited or self._evict_colder(warmth, header.kind != _POINTER, size, now):
            self._add(queue_for(warmth), key, header, payload, now)
        else:
            self.contents.index.add_ghost(key)
            self._turn_away(key, header, payload)
            self._report_dropped()

    @cython.cfunc
    def _evict_colder(self, warmth: uint, items: size_t, size: size_t, now: double) -> bint:
        """Evict colder entries to fit one from another node. False if that one should go."""
        _: size_t
        for _ in range(_MOST_SEARCHES):
            if self.fits(items, size):
                break
            if self._sweep_if_due(now):
                continue
            victim: Location = self._cold_search.coldest_of_few(not self.fits(0, size), now)
            if not victim:
                break
            its_warmth: uint = warmth_at(self.contents, victim, now)
            if its_warmth >= rounded(warmth):
                return False
            self.contents.drop_at(victim, its_warmth != 0)
            if its_warmth:
                self.evictions += 1
            else:
                self.contents.expiries += 1
        return True

    @cython.cfunc
    def _add(
        self, queue: uint, key: cython.pointer[Key], header: Record, payload: Bytes, now: double
    ) -> cython.void:
        """Store a key that has no record."""
        if header.kind == _POINTER:
            queue = POINTERS
        size: size_t = self.contents.charge_for(header, payload)
        self._make_room(header.kind != _POINTER, size, now)
        if is_stub(header):
            # A large collection cannot use the blocks that it has emptied.
            self.contents.log.free_spares(size)
        is_stored: bint = self.contents.append(queue, key, header, payload)
        if not is_stored and size <= _RELIEF:
            self._shrink_limit(now)
            self._make_room(0, size, now)
            self._keep_within_limit(_RELIEF)
            self.contents.log.free_spares(_RELIEF)
            is_stored = self.contents.append(queue, key, header, payload)
        if not is_stored:
            self._turn_away(key, header, payload)
        self._keep_within_limit(size)
        self._report_dropped()

    @cython.cfunc
    def _turn_away(self, key: cython.pointer[Key], header: Record, payload: Bytes) -> cython.void:
        """An entry that is not stored counts as evicted."""
        self.evictions += 1
        if header.kind == _POINTER or is_stub(header):
            self.contents.dropped.append((key.data[: key.size], entry_from(header, payload)))

    @cython.cfunc
    @cython.exceptval(check=False)
    def fits(self, items: size_t, size: size_t) -> bint:
        items += self.contents.total().items
        size += self.contents.total().bytes
        is_within: bint = items <= self._limit.items and size <= self._limit.bytes
        return is_within

    @cython.cfunc
    def _report_dropped(self) -> cython.void:
        """Call this only as an operation ends, so that no Python code runs in the middle of one."""
        if self.contents.dropped:
            dropped, self.contents.dropped = self.contents.dropped, []
            for key, entry in dropped:
                self._on_dropped(key, entry)

    @cython.cfunc
    def _make_room(self, items: size_t, size: size_t, now: double) -> cython.void:
        self._chances = _CHANCES
        while self.contents.index.count and not self.fits(items, size):
            if not self._sweep_if_due(now):
                self._evict_or_spare(not self.fits(0, size), now)

    @cython.cfunc
    def _sweep_if_due(self, now: double) -> bint:
        """One step of dropping expired records. False if none is due, or there is no time."""
        # The budget is for each request, whose keys all come with the same `now`.
        if now != self._sweep_budget_for:
            self._sweep_budget, self._sweep_budget_for = 4 * SWEEP_STEP, now
        if now < self.contents.sweep_at or self._sweep_budget <= 0:
            return False
        self._sweep_budget -= self.contents.sweep(now)
        return True

    @cython.cfunc
    def _evict_or_spare(self, needs_bytes: bint, now: double) -> cython.void:
        """Evict the oldest entry of one queue, or move it to the back if it has been used."""
        queue: uint = self._queue_to_evict_from(needs_bytes)
        location: Location = self.contents.log.first_live(self.contents.log.oldest[queue])
        record: Record = record_at(self.contents.log.blocks, location)
        if record.expires <= now:
            self.contents.drop_at(location, False)
            self.contents.expiries += 1
            return
        uses: uint = record.flags & USES
        is_spared: bint = uses != 0 and self._chances != 0
        if is_spared:
            record.flags -= uses
            record.flags += 0 if queue == SMALL else min(uses - 1, _MOST_USES_KEPT)
            self._chances -= 1
        if not (is_spared and self.contents.move(location, MAIN if queue == SMALL else queue)):
            self.contents.drop_at(location, queue == SMALL)
            self.evictions += 1
            self._chances += 2

    @cython.cfunc
    def _queue_to_evict_from(self, needs_bytes: bint) -> uint:
        """The small queue should keep a tenth. Pointers are chosen by their share of memory."""
        usage = self.contents.usage
        small: size_t = usage[SMALL].bytes if needs_bytes else usage[SMALL].items
        main: size_t = usage[MAIN].bytes if needs_bytes else usage[MAIN].items
        queue: uint = SMALL if 9 * small >= main else MAIN
        if needs_bytes and usage[POINTERS].bytes:
            self._pointers_turn += usage[POINTERS].bytes
            if self._pointers_turn >= self.contents.total().bytes:
                queue, self._pointers_turn = POINTERS, 0
        return queue

    @cython.cfunc
    def _shrink(self, now: double) -> cython.void:
        used: size_t = min(self.contents.total().bytes, self._limit.bytes)
        self._limit.bytes = max(self.max_memory + _SHRINKING_STEP, used) - _SHRINKING_STEP
        self._make_room(0, 0, now)
        self.contents.log.free_spares(_FREED_A_STEP)
        self._report_dropped()

    @cython.cfunc
    def _shrink_limit(self, now: double) -> cython.void:
        """After a failed allocation, lower the limit for a while, to leave the process memory."""
        used: size_t = self.contents.total().bytes
        self._limit.bytes = used - min(used // 2, _RELIEF)
        self._limit_restored_at = now + _RELIEF_LASTS

    @cython.cfunc
    def _keep_within_limit(self, added: size_t) -> cython.void:
        """Compact if dead space takes the store 5% past its limit. A larger write compacts more."""
        block: size_t = self.contents.log.block_size
        allowed: size_t = self._limit.bytes + self._limit.bytes // 20
        if self.contents.total().bytes + self.contents.log.dead_bytes > allowed:
            self.contents.compact(block // 32, min(32 * added, 2 * added + 8 * _COMPACTION_STEP))


@cython.cfunc
def is_under_any(record: Record, prefixes: list) -> bint:  # type: ignore[type-arg]
    """As `store.starts_with_any`, for the record's key."""
    low: size_t = 0
    high: size_t = len(prefixes)
    while low < high:
        middle: size_t = (low + high) // 2
        prefix: bytes = prefixes[middle]
        size: size_t = len(prefix)
        start: Bytes = prefix
        order: cython.int = memcmp(key_of(record), start, min(size, record.key_size))
        if order == 0 and size <= record.key_size:
            return True
        if order > 0:
            low = middle + 1
        else:
            high = middle
    return False
