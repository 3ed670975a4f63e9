"""The log and the index, kept in step: adding, moving and dropping records, with no limit.

It also finds the records that have expired, and compacts blocks that have many dead ones.
"""

import cython
from cython import bint, double, size_t, uint
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.rjcache_node.core.store.packed.contents import SWEEP_STEP, Usage
from cython.cimports.rjcache_node.core.store.packed.index import (
    Index,
    Key,
    Slot,
    location_in,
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
from cython.cimports.rjcache_node.core.store.packed.pages import PAGE, whole_pages
from cython.cimports.rjcache_node.core.store.packed.records import (
    LARGE,
    Bytes,
    Record,
    key_of,
    padded_size,
    payload_of,
    size_of,
)

from rjcache_node.core.store.entry import POINTER, STUB, STUB_SIZE, Entry
from rjcache_node.core.store.store import OnChange

# A payload larger than a block divided by this gets pages of its own.
_INLINE_SHARE = 16

_POINTER = cython.declare(uint, POINTER)
_STUB = cython.declare(uint, STUB)
_STUB_SIZE = cython.declare(size_t, STUB_SIZE)
_INDEX_BYTES_AN_ENTRY = cython.declare(size_t, 16)
# Records a second. A swept block rests for as long as the whole store would take at this rate, so
# that entries with many different TTLs cost little to watch.
_SWEPT_A_SECOND = cython.declare(double, 2e6)


@cython.final
@cython.cclass
class Contents:
    def __init__(self, log: Log, index: Index) -> None:
        self.log = log
        self.index = index
        self.usage = [Usage(items=0, bytes=0), Usage(items=0, bytes=0), Usage(items=0, bytes=0)]
        self.expiries = 0
        # No block is due for a sweep before this.
        self.sweep_at = INFINITY
        # Pointers and stubs that have left, and have yet to be reported.
        self.dropped: list[tuple[bytes, Entry]] = []
        self.on_change: OnChange = None
        self._largest_inline: int = max(log.block_size // _INLINE_SHARE, 8)
        # The block that is being compacted.
        self._compacting = 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def find(self, key: cython.pointer[Key]) -> Record:
        """The key's record, good until the store next changes, or NULL."""
        slot = self.index.find(key)
        return record_at(self.log.blocks, location_in(slot[0])) if slot else cython.NULL

    @cython.cfunc
    @cython.exceptval(check=False)
    def charge(self, key_size: size_t, payload_size: size_t) -> size_t:
        """What an entry counts for against `max_memory`."""
        is_large: bint = self.is_large(payload_size)
        size: size_t = padded_size(key_size, payload_size, is_large) + _INDEX_BYTES_AN_ENTRY
        return size + whole_pages(payload_size) if is_large else size

    @cython.cfunc
    @cython.exceptval(check=False)
    def charge_for(self, header: Record, payload: Bytes) -> size_t:
        """As `charge`, with what a stub stands for."""
        size: size_t = self.charge(header.key_size, header.payload_size) + beside(header, payload)
        return size

    @cython.cfunc
    @cython.exceptval(check=False)
    def is_large(self, payload_size: size_t) -> bint:
        return payload_size > self._largest_inline

    @cython.cfunc
    @cython.exceptval(check=False)
    def total(self) -> Usage:
        small: Usage = self.usage[SMALL]
        main: Usage = self.usage[MAIN]
        return Usage(
            items=small.items + main.items,
            bytes=small.bytes + main.bytes + self.usage[POINTERS].bytes,
        )

    @cython.cfunc
    def overwrite(self, location: Location, header: Record, payload: Bytes) -> bint:
        """Replace a record in place. False if its charge changes, or it is of another sort."""
        old: Record = record_at(self.log.blocks, location)
        if (
            old.flags & LARGE != header.flags & LARGE
            or (old.kind == _POINTER) != (header.kind == _POINTER)
            or is_stub(old) != is_stub(header)
            or self.charge_for(old, payload_of(old)) != self.charge_for(header, payload)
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
    def append(self, queue: uint, key: cython.pointer[Key], header: Record, payload: Bytes) -> bint:
        """Add a record for a new key. False, with no entry changed, if there is no memory."""
        if not self.index.reserve(key):
            return False
        location: Location = self.log.append(queue, header, key.data, payload)
        if not location:
            return False
        self.index.add(key, location)
        self._account(location, 1)
        self._watch_expiry(location)
        return True

    @cython.cfunc
    def move(self, old: Location, queue: uint) -> bint:
        """Move a record to the newest end of a queue. False if there is no memory."""
        new: Location = self.log.copy(old, queue)
        if not new:
            return False
        self.index.relocate(old, new)
        self._account(new, 1)
        self._watch_expiry(new)
        self._account(old, -1)
        self.log.mark_dead(old)
        return True

    @cython.cfunc
    def drop(self, key: cython.pointer[Key], slot: cython.pointer[Slot]) -> cython.void:
        location: Location = location_in(slot[0])
        record: Record = record_at(self.log.blocks, location)
        if self.on_change is not None:
            self.on_change(key_bytes(record))
        if record.kind >= _STUB:
            self.dropped.append((key_bytes(record), entry_in(record)))
        self.index.remove(key, slot)
        self._account(location, -1)
        self.log.drop(location)

    @cython.cfunc
    def drop_at(self, location: Location, leaves_ghost: bint) -> cython.void:
        record: Record = record_at(self.log.blocks, location)
        key: Key = self.index.key(key_of(record), record.key_size)
        if leaves_ghost:
            self.index.add_ghost(cython.address(key))
        self.drop(cython.address(key), self.index.find(cython.address(key)))

    @cython.cfunc
    def compact(self, least_waste: size_t, effort: size_t) -> bint:
        """Move about `effort` bytes. False if no block is worth it, or there is no memory."""
        moved: size_t = 0
        while moved < effort:
            if not self.log.blocks[self._compacting].data:
                self._compacting = self.log.most_wasteful(least_waste)
                if not self._compacting:
                    return False
            location: Location = self.log.first_live(self._compacting)
            moved += size_of(record_at(self.log.blocks, location))
            if not self.move(location, self.log.blocks[self._compacting].queue):
                return False
        return True

    @cython.cfunc
    def sweep(self, now: double) -> size_t:
        """Drop expired records from the most overdue block. Returns a measure of the work done."""
        blocks = self.log.blocks
        soonest: uint = 0
        number: uint
        self.sweep_at = INFINITY
        for number in range(1, self.log.highest + 1):
            if blocks[number].data and blocks[number].sweep_at < self.sweep_at:
                soonest, self.sweep_at = number, blocks[number].sweep_at
        work: size_t = 1 + self.log.highest // 16
        if soonest and now >= self.sweep_at:
            work += self._sweep_block(soonest, now)
        return work

    @cython.cfunc
    def _sweep_block(self, number: uint, now: double) -> size_t:
        block = cython.address(self.log.blocks[number])
        block.sweep_at = INFINITY
        block.resting_until = now + self.index.count / _SWEPT_A_SECOND
        freed: size_t = 0
        kept: size_t = 0
        location: Location = self.log.first_live(number)
        while location and freed < SWEEP_STEP:
            following: Location = self.log.next_live(location)
            record: Record = record_at(self.log.blocks, location)
            if record.expires <= now:
                freed += 1 + self.charge_for(record, payload_of(record)) // PAGE
                self.drop_at(location, False)
                self.expiries += 1
            else:
                self._watch_expiry(location)
                kept += 1
            location = following
        if location:
            block.sweep_at = now
        # Looking at a record costs much less than dropping it.
        return freed + kept // 16

    @cython.cfunc
    def _watch_expiry(self, location: Location) -> cython.void:
        block = cython.address(self.log.blocks[block_of(location)])
        due: double = max(record_at(self.log.blocks, location).expires, block.resting_until)
        block.sweep_at = min(block.sweep_at, due)
        self.sweep_at = min(self.sweep_at, due)

    @cython.cfunc
    def _account(self, location: Location, sign: cython.int) -> cython.void:
        record: Record = record_at(self.log.blocks, location)
        usage = cython.address(self.usage[self.log.blocks[block_of(location)].queue])
        usage.items += sign * (record.kind != _POINTER)
        usage.bytes += sign * self.charge_for(record, payload_of(record))


@cython.cfunc
@cython.exceptval(check=False)
def is_stub(header: Record) -> bint:
    is_one: bint = _STUB <= header.kind < _POINTER and header.payload_size == _STUB_SIZE
    return is_one


@cython.cfunc
@cython.exceptval(check=False)
def beside(header: Record, payload: Bytes) -> size_t:
    """The bytes that a record is charged for outside the store."""
    size: cython.ulonglong = 0
    if is_stub(header):
        memcpy(cython.address(size), payload, _STUB_SIZE)
    return size


@cython.cfunc
def key_bytes(record: Record) -> bytes:
    key: bytes = key_of(record)[: record.key_size]
    return key


@cython.cfunc
def entry_in(record: Record) -> Entry:
    return entry_from(record, payload_of(record))


@cython.cfunc
def entry_from(header: Record, payload: Bytes) -> Entry:
    value: bytes = payload[: header.payload_size]
    fields = header.kind, header.epoch, header.generation, header.version, header.expires, value
    return tuple.__new__(Entry, fields)
