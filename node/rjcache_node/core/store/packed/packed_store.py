"""The packed store: its limits, eviction, expiry and compaction.

Eviction is S3-FIFO (Yang and others, SOSP 2023). A new key enters a small queue. If it reaches the
end unused, it is evicted and leaves a ghost. If it was used, or comes back while its ghost lasts,
it enters the main queue, and goes round that once more for each use.

Only live entries count against `max_memory`, so none is evicted for the sake of dead space. That
comes back by compaction, which moves a block's live records to the end of their queue.
"""

from collections.abc import Sequence

import cython
from cython import Py_ssize_t, bint, double, size_t, uint
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.rjcache_node.core.store.packed.hashing import murmur3
from cython.cimports.rjcache_node.core.store.packed.index import (
    Index,
    Key,
    Slot,
    location_in,
    walk_to,
)
from cython.cimports.rjcache_node.core.store.packed.log import (
    MAIN,
    SMALL,
    Location,
    Log,
    block_of,
    record_at,
)
from cython.cimports.rjcache_node.core.store.packed.packed_store import Usage
from cython.cimports.rjcache_node.core.store.packed.pages import Pages, whole_pages
from cython.cimports.rjcache_node.core.store.packed.records import (
    LARGE,
    USES,
    Bytes,
    Header,
    Record,
    key_of,
    note_use,
    padded_size,
    payload_of,
    size_of,
)

from rjcache._core.loads import Pressure
from rjcache_node.core.store import entries, store
from rjcache_node.core.store.entries import Entry, Fields
from rjcache_node.core.store.store import Cutoff, OnPointerDropped, Stamp

# A block is this share of `max_memory`, within these sizes.
BLOCKS = 256
SMALLEST_BLOCK = 128 * 2**10
LARGEST_BLOCK = 4 * 2**20
# A payload larger than this share of a block gets pages of its own.
_INLINE_SHARE = 32
# A table with this many keys splits.
SPLIT_ABOVE = 2800

_POINTER = cython.declare(uint, entries.POINTER)
_SPOTS = cython.declare(uint, store.SPOTS)
_SPOT_SHIFT = cython.declare(uint, store.SPOT_SHIFT)
_INDEX_BYTES_AN_ENTRY = cython.declare(size_t, 16)
# Entries that one write may spare for having been used, and two more for each that it evicts.
# Without a limit, a store of which everything was read would be copied whole within one request.
_CHANCES = cython.declare(size_t, 256)
# How much of a block one step in the background compacts, in bytes.
_COMPACTION_STEP = cython.declare(size_t, 2**19)
# Records that one request may search for expired ones, before it evicts.
_SWEEP_BUDGET = cython.declare(Py_ssize_t, 2**15)
# A block rests between sweeps, so that entries with many different TTLs cost little to watch.
_SWEPT_A_SECOND = cython.declare(double, 2e6)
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
        on_pointer_dropped: OnPointerDropped,
        secret: int,
    ) -> None:
        block_size = min(max(max_memory // BLOCKS, SMALLEST_BLOCK), LARGEST_BLOCK)
        self.max_memory = max_memory
        self.max_items = max_items
        self.evictions = 0
        self.expiries = 0
        self.pages = Pages()
        self._log = Log(self.pages, block_size, 2 * max_memory // block_size + 16)
        self.index = Index(self.pages, self._log, secret, SPLIT_ABOVE)
        self._usage = [Usage(items=0, bytes=0), Usage(items=0, bytes=0)]
        self._limit = Usage(items=max_items or max_memory, bytes=max_memory)
        self._limit_restored_at = INFINITY
        self._largest_inline = max(block_size // _INLINE_SHARE, cython.sizeof(cython.p_void))
        self._least_scanned = SPLIT_ABOVE // 4
        self._chances = 0
        # The block that is being compacted.
        self._compacting = 0
        # No block is due for a sweep before this.
        self._sweep_at = INFINITY
        self._sweep_budget, self._sweep_budget_for = 0, -INFINITY
        # Reported when an operation ends, so that no Python code runs in the middle of one.
        self._dropped_pointers: list[tuple[bytes, Entry]] = []
        self._on_pointer_dropped = on_pointer_dropped

    @property
    def items(self) -> int:
        return int(self._total().items)

    @property
    def used_bytes(self) -> int:
        return int(self._total().bytes)

    @property
    def failed_allocations(self) -> int:
        return int(self.pages.failures)

    def get(self, key: bytes) -> Entry | None:
        hashed: Key = self.index.key(key, len(key))
        record: Record = self.find(cython.address(hashed))
        if not record:
            return None
        note_use(record)
        return _entry(record)

    def put(self, key: bytes, entry: Fields, now: float) -> None:
        header = cython.declare(Header)
        payload: bytes
        header.kind, header.epoch, header.generation = entry[0], entry[1], entry[2]
        header.version, header.expires, payload = entry[3], entry[4], entry[5]
        header.key_size, header.payload_size = len(key), len(payload)
        if header.key_size != len(key) or header.payload_size != len(payload):
            raise ValueError("the key or the value is too long for a record")
        hashed: Key = self.index.key(key, len(key))
        self.write(cython.address(hashed), cython.address(header), payload, now)

    def remove(self, key: bytes) -> None:
        hashed: Key = self.index.key(key, len(key))
        slot = self.index.find(cython.address(hashed))
        if slot:
            self._drop(cython.address(hashed), slot)
            self._report_dropped_pointers()

    def pressure(self, key: bytes, value_size: int) -> Pressure:
        size: size_t = self.charge(len(key), value_size)
        if self.fits(1, size):
            return Pressure.NONE
        hashed: Key = self.index.key(key, len(key))
        old: Record = self.find(cython.address(hashed))
        if (
            old == cython.NULL or old.kind == _POINTER
        ) and self._total().items >= self._limit.items:
            return Pressure.ITEMS
        if old:
            size -= min(size, self.charge(old.key_size, old.payload_size))
        return Pressure.NONE if self.fits(0, size) else Pressure.BYTES

    def has_room(self, keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
        size: size_t = 0
        for key, value in zip(keys, values, strict=True):
            size += self.charge(len(key), len(value))
        return self.fits(len(keys), size)

    def scan(self, cursor: int, cutoff: Cutoff) -> tuple[list[Stamp], int]:
        epochs = cutoff.epoch_by_cell
        cells: size_t = len(epochs)
        generation: uint = cutoff.generation
        if not (0 <= cursor < _SPOTS and cells):
            raise ValueError("the cursor is not one that a scan gave, or there are no cells")
        first_spot: uint = cursor
        start: uint = self.index.starts[first_spot]
        seen: size_t = 0
        found = []
        at: uint
        while start < _SPOTS and seen <= self._least_scanned:
            table = cython.address(self.index.tables[start])
            for at in range(table.size):
                record: Record = walk_to(table, at, self._log.blocks)
                if not record:
                    continue
                hash_: uint = murmur3(key_of(record), record.key_size)
                epoch: uint = epochs[hash_ % cells]
                is_old: bint = record.generation < generation or record.epoch < epoch
                if is_old and hash_ >> _SPOT_SHIFT >= first_spot:
                    found.append(
                        (_key(record), record.epoch, record.generation, record.payload_size)
                    )
            seen += table.count
            start += table.span
        return found, start % _SPOTS

    def tidy(self, now: float) -> bool:
        if now >= self._limit_restored_at:
            self._limit.bytes, self._limit_restored_at = self.max_memory, INFINITY
        if now >= self._sweep_at:
            self._sweep(now)
            self._report_dropped_pointers()
            return True
        if self._compact(self._log.block_size // 4, _COMPACTION_STEP):
            return True
        self._log.free_spare()
        return bool(self.index.free_empty_tables(256))

    @cython.cfunc
    @cython.exceptval(check=False)
    def find(self, key: cython.pointer[Key]) -> Record:
        """The key's record, good until the store next changes, or NULL."""
        slot = self.index.find(key)
        return record_at(self._log.blocks, location_in(slot[0])) if slot else cython.NULL

    @cython.cfunc
    def write(
        self, key: cython.pointer[Key], header: Record, payload: Bytes, now: double
    ) -> cython.void:
        """As `put`. This sets the header's flags."""
        header.flags = LARGE if self._is_large(header.payload_size) else 0
        queue: uint = SMALL
        slot = self.index.find(key)
        if slot:
            location: Location = location_in(slot[0])
            old: Record = record_at(self._log.blocks, location)
            header.flags |= old.flags & USES
            note_use(header)
            if self._overwrite(location, header, payload):
                return
            queue = self._log.blocks[block_of(location)].queue
            self._drop(key, slot)
        elif self.evictions and self.index.take_ghost(key):
            queue = MAIN

        size: size_t = self.charge(header.key_size, header.payload_size)
        self._make_room(header.kind != _POINTER, size, now)
        is_stored: bint = self._append(queue, key, header, payload)
        if not is_stored and size <= _RELIEF:
            self._shrink_limit(now)
            self._make_room(0, size, now)
            self._keep_within_limit(_RELIEF)
            is_stored = self._append(queue, key, header, payload)
        if not is_stored:
            self.evictions += 1
            if header.kind == _POINTER:
                self._dropped_pointers.append((key.data[: key.size], _entry_of(header, payload)))
        self._keep_within_limit(size)
        self._report_dropped_pointers()

    @cython.cfunc
    @cython.exceptval(check=False)
    def charge(self, key_size: size_t, payload_size: size_t) -> size_t:
        """What an entry counts for against `max_memory`."""
        is_large: bint = self._is_large(payload_size)
        size: size_t = padded_size(key_size, payload_size, is_large) + _INDEX_BYTES_AN_ENTRY
        return size + whole_pages(payload_size) if is_large else size

    @cython.cfunc
    @cython.exceptval(check=False)
    def fits(self, items: size_t, size: size_t) -> bint:
        items += self._total().items
        size += self._total().bytes
        is_within: bint = items <= self._limit.items and size <= self._limit.bytes
        return is_within

    @cython.cfunc
    @cython.exceptval(check=False)
    def _total(self) -> Usage:
        small: Usage = self._usage[SMALL]
        main: Usage = self._usage[MAIN]
        return Usage(items=small.items + main.items, bytes=small.bytes + main.bytes)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _is_large(self, payload_size: size_t) -> bint:
        return payload_size > self._largest_inline

    # Adding and dropping records.

    @cython.cfunc
    def _overwrite(self, location: Location, header: Record, payload: Bytes) -> bint:
        """In place, if the new entry takes the same room and no pointer is lost by it."""
        old: Record = record_at(self._log.blocks, location)
        if (
            old.flags & LARGE != header.flags & LARGE
            or (old.kind == _POINTER) != (header.kind == _POINTER)
            or self.charge(old.key_size, old.payload_size)
            != self.charge(header.key_size, header.payload_size)
        ):
            return False
        if old.kind == _POINTER and (
            old.payload_size != header.payload_size
            or memcmp(payload_of(old), payload, old.payload_size)
        ):
            return False
        old[0] = header[0]
        memcpy(payload_of(old), payload, header.payload_size)
        self._watch_expiry(location)
        return True

    @cython.cfunc
    def _append(
        self, queue: uint, key: cython.pointer[Key], header: Record, payload: Bytes
    ) -> bint:
        """False, with no entry changed, if there is no memory."""
        if not self.index.reserve(key):
            return False
        location: Location = self._log.append(queue, header, key.data, payload)
        if not location:
            return False
        self.index.add(key, location)
        self._account(location, 1)
        self._watch_expiry(location)
        return True

    @cython.cfunc
    def _move(self, old: Location, queue: uint) -> bint:
        """To the newest end of a queue. False if there is no memory."""
        new: Location = self._log.copy(old, queue)
        if not new:
            return False
        self.index.relocate(old, new)
        self._account(new, 1)
        self._watch_expiry(new)
        self._account(old, -1)
        self._log.mark_dead(old)
        return True

    @cython.cfunc
    def _drop(self, key: cython.pointer[Key], slot: cython.pointer[Slot]) -> cython.void:
        location: Location = location_in(slot[0])
        record: Record = record_at(self._log.blocks, location)
        if record.kind == _POINTER:
            self._dropped_pointers.append((_key(record), _entry(record)))
        self.index.remove(key, slot)
        self._account(location, -1)
        self._log.drop(location)

    @cython.cfunc
    def _drop_at(self, location: Location, leaves_ghost: bint) -> cython.void:
        record: Record = record_at(self._log.blocks, location)
        key: Key = self.index.key(key_of(record), record.key_size)
        if leaves_ghost:
            self.index.add_ghost(cython.address(key))
        self._drop(cython.address(key), self.index.find(cython.address(key)))

    @cython.cfunc
    def _account(self, location: Location, sign: cython.int) -> cython.void:
        record: Record = record_at(self._log.blocks, location)
        usage = cython.address(self._usage[self._log.blocks[block_of(location)].queue])
        usage.items += sign * (record.kind != _POINTER)
        usage.bytes += sign * self.charge(record.key_size, record.payload_size)

    @cython.cfunc
    def _report_dropped_pointers(self) -> cython.void:
        if self._dropped_pointers:
            dropped, self._dropped_pointers = self._dropped_pointers, []
            for key, entry in dropped:
                self._on_pointer_dropped(key, entry)

    # Eviction.

    @cython.cfunc
    def _make_room(self, items: size_t, size: size_t, now: double) -> cython.void:
        self._chances = _CHANCES
        # The keys of one request come with one `now`.
        if now != self._sweep_budget_for:
            self._sweep_budget, self._sweep_budget_for = _SWEEP_BUDGET, now
        while self.index.count and not self.fits(items, size):
            if now >= self._sweep_at and self._sweep_budget > 0:
                self._sweep_budget -= self._sweep(now)
            else:
                self._evict_or_spare(not self.fits(0, size), now)

    @cython.cfunc
    def _evict_or_spare(self, needs_bytes: bint, now: double) -> cython.void:
        """Decide on the oldest entry of one queue. The small one should hold a tenth."""
        small: size_t = self._usage[SMALL].bytes if needs_bytes else self._usage[SMALL].items
        main: size_t = self._usage[MAIN].bytes if needs_bytes else self._usage[MAIN].items
        queue: uint = SMALL if 9 * small >= main else MAIN
        location: Location = self._log.first_live(self._log.oldest[queue])
        record: Record = record_at(self._log.blocks, location)
        if record.expires <= now:
            self._drop_at(location, False)
            self.expiries += 1
            return
        # Dropping a pointer would lose a value and free no item.
        is_spared: bint = record.kind == _POINTER and not needs_bytes
        if not is_spared and record.flags & USES and self._chances:
            record.flags -= record.flags & USES if queue == SMALL else 1
            self._chances -= 1
            is_spared = True
        if not (is_spared and self._move(location, MAIN)):
            self._drop_at(location, queue == SMALL)
            self.evictions += 1
            self._chances += 2

    @cython.cfunc
    def _shrink_limit(self, now: double) -> cython.void:
        """The rest of the process needs memory too, and cannot do without."""
        used: size_t = self._total().bytes
        self._limit.bytes = used - min(used // 2, _RELIEF)
        self._limit_restored_at = now + _RELIEF_LASTS

    # Compaction.

    @cython.cfunc
    def _keep_within_limit(self, added: size_t) -> cython.void:
        """Dead space may take the store a little past its limit. Each write pays to keep it so."""
        block: size_t = self._log.block_size
        allowed: size_t = self._limit.bytes + self._limit.bytes // 24 + 4 * block
        if self._total().bytes + self._log.dead_bytes > allowed:
            self._compact(block // 32, min(32 * added, 2 * added + 8 * _COMPACTION_STEP))

    @cython.cfunc
    def _compact(self, least_waste: size_t, effort: size_t) -> bint:
        """Move about `effort` bytes. False if no block is worth it, or there is no memory."""
        moved: size_t = 0
        while moved < effort:
            if not self._log.blocks[self._compacting].data:
                self._compacting = self._log.most_wasteful(least_waste)
                if not self._compacting:
                    return False
            location: Location = self._log.first_live(self._compacting)
            moved += size_of(record_at(self._log.blocks, location))
            if not self._move(location, self._log.blocks[self._compacting].queue):
                return False
        return True

    # Expiry.

    @cython.cfunc
    def _watch_expiry(self, location: Location) -> cython.void:
        block = cython.address(self._log.blocks[block_of(location)])
        due: double = max(record_at(self._log.blocks, location).expires, block.resting_until)
        block.sweep_at = min(block.sweep_at, due)
        self._sweep_at = min(self._sweep_at, due)

    @cython.cfunc
    def _sweep(self, now: double) -> size_t:
        """Sweep the block that is most overdue. Returns a measure of the work done."""
        blocks = self._log.blocks
        soonest: uint = 0
        number: uint
        self._sweep_at = INFINITY
        for number in range(1, self._log.highest + 1):
            if blocks[number].data and blocks[number].sweep_at < self._sweep_at:
                soonest, self._sweep_at = number, blocks[number].sweep_at
        work: size_t = 1 + self._log.highest // 16
        if soonest and now >= self._sweep_at:
            work += self._sweep_block(soonest, now)
        return work

    @cython.cfunc
    def _sweep_block(self, number: uint, now: double) -> size_t:
        block = cython.address(self._log.blocks[number])
        block.sweep_at = INFINITY
        block.resting_until = now + self.index.count / _SWEPT_A_SECOND
        seen: size_t = 0
        location: Location = self._log.first_live(number)
        while location:
            following: Location = self._log.next_live(location)
            if record_at(self._log.blocks, location).expires <= now:
                self._drop_at(location, False)
                self.expiries += 1
            else:
                self._watch_expiry(location)
            location = following
            seen += 1
        return seen


@cython.cfunc
def _key(record: Record) -> bytes:
    key: bytes = key_of(record)[: record.key_size]
    return key


@cython.cfunc
def _entry(record: Record) -> Entry:
    return _entry_of(record, payload_of(record))


@cython.cfunc
def _entry_of(header: Record, payload: Bytes) -> Entry:
    value: bytes = payload[: header.payload_size]
    fields = header.kind, header.epoch, header.generation, header.version, header.expires, value
    return tuple.__new__(Entry, fields)
