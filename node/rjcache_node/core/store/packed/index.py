"""From a key to its record's location: many small hash tables, with linear probing.

Each table covers a range of buckets, and splits in two when it gets large, so none takes long to
grow or to scan. A table also keeps S3-FIFO's ghosts: fingerprints of the keys that it lately lost.
"""

import cython
from cython import bint, size_t, uint, ulonglong, ushort
from cython.cimports.libc.stdlib import calloc, free
from cython.cimports.libc.string import memcmp
from cython.cimports.rjcache_node.core.store.packed.hashing import murmur3, siphash
from cython.cimports.rjcache_node.core.store.packed.index import (
    LOCATION_BITS,
    TAG_BITS,
    Key,
    Slot,
    Table,
    location_in,
    start_loading,
    walk_to,
)
from cython.cimports.rjcache_node.core.store.packed.log import Location, Log, record_at
from cython.cimports.rjcache_node.core.store.packed.pages import PAGE, Pages, whole_pages
from cython.cimports.rjcache_node.core.store.packed.records import Bytes, Record, key_of

from rjcache._core.cluster import buckets

_BUCKETS = cython.declare(uint, buckets.BUCKETS)
_BUCKET_SHIFT = cython.declare(uint, buckets.BUCKET_SHIFT)

# Bytes for each slot: 8 of its own, and half of a 2-byte ghost.
_SLOT_BYTES = cython.declare(size_t, 9)
# Percentages of a table's slots in use. It is made `_FRESH`, and resized outside the other two.
_EMPTIEST = cython.declare(size_t, 40)
_FRESH = cython.declare(size_t, 60)
_FULLEST = cython.declare(size_t, 80)
# Enough for a usual record. The processor sees by itself that the rest of a longer one is wanted.
_LINES_PREFETCHED = cython.declare(size_t, 3)


@cython.final
@cython.cclass
class Index:
    def __init__(self, pages: Pages, log: Log, secret: int, split_above: int) -> None:
        self._pages = pages
        self._log = log
        self._blocks = log.blocks
        self._secret = secret
        self._split_above = split_above
        self.count = 0
        self.starts = cython.cast(cython.p_ushort, calloc(_BUCKETS, cython.sizeof(ushort)))
        self.tables = cython.cast(cython.pointer[Table], calloc(_BUCKETS, cython.sizeof(Table)))
        if self.starts == cython.NULL or self.tables == cython.NULL:
            raise MemoryError
        self.tables[0].span = _BUCKETS

    def __dealloc__(self) -> None:
        start: uint = 0
        while self.tables != cython.NULL and start < _BUCKETS and self.tables[start].span:
            self._free(cython.address(self.tables[start]))
            start += self.tables[start].span
        free(self.tables)
        free(self.starts)

    @cython.cfunc
    @cython.exceptval(check=False)
    def key(self, data: Bytes, size: size_t) -> Key:
        tag: uint = siphash(data, size, self._secret, ~self._secret) >> LOCATION_BITS
        return Key(data=data, size=size, hash=murmur3(data, size), tag=tag)

    @cython.cfunc
    @cython.exceptval(check=False)
    def find(self, key: cython.pointer[Key]) -> cython.pointer[Slot]:
        """The key's slot, good until the index next changes, or NULL."""
        table = self._table_for(key)
        at: uint = _first_probe(table, key.tag)
        while table.count and table.slots[at]:
            if table.slots[at] >> LOCATION_BITS == key.tag:
                record: Record = record_at(self._blocks, location_in(table.slots[at]))
                if record.key_size == key.size and not memcmp(key_of(record), key.data, key.size):
                    return cython.address(table.slots[at])
            at = _next_probe(table, at)
        return cython.NULL

    @cython.cfunc
    @cython.exceptval(check=False)
    def prefetch_slot(self, key: cython.pointer[Key]) -> cython.void:
        table = self._table_for(key)
        if table.count:
            start_loading(table.slots + _first_probe(table, key.tag), 1)

    @cython.cfunc
    @cython.exceptval(check=False)
    def prefetch_record(self, key: cython.pointer[Key]) -> cython.void:
        table = self._table_for(key)
        at: uint = _first_probe(table, key.tag)
        while table.count and table.slots[at]:
            if table.slots[at] >> LOCATION_BITS == key.tag:
                record: Record = record_at(self._blocks, location_in(table.slots[at]))
                start_loading(record, _LINES_PREFETCHED)
                return
            at = _next_probe(table, at)

    @cython.cfunc
    def reserve(self, key: cython.pointer[Key]) -> bint:
        """Make room to `add` a key. False if there is no memory."""
        table = self._table_for(key)
        while table.count >= self._split_above and table.span > 1:
            if not self._split(table):
                return False
            table = self._table_for(key)
        count: size_t = table.count
        return 100 * count < _FULLEST * table.size or self._resize(table)

    @cython.cfunc
    def add(self, key: cython.pointer[Key], location: Location) -> cython.void:
        _insert(self._table_for(key), cython.cast(Slot, key.tag) << LOCATION_BITS | location)
        self.count += 1

    @cython.cfunc
    def relocate(self, old: Location, new: Location) -> cython.void:
        """Point a key's slot at its record's copy. The old record must not be dead yet."""
        record: Record = record_at(self._blocks, old)
        key: Key = self.key(key_of(record), record.key_size)
        self.find(cython.address(key))[0] ^= old ^ new

    @cython.cfunc
    def remove(self, key: cython.pointer[Key], slot: cython.pointer[Slot]) -> cython.void:
        """Empty a slot. Later ones shift back into the hole, so that no probe ends early at it."""
        table = self._table_for(key)
        hole: uint = slot - table.slots
        at: uint = _next_probe(table, hole)
        while table.slots[at]:
            first: uint = _first_probe(table, table.slots[at] >> LOCATION_BITS)
            if _distance(table, first, at) >= _distance(table, hole, at):
                table.slots[hole] = table.slots[at]
                hole = at
            at = _next_probe(table, at)
        table.slots[hole] = 0
        table.count -= 1
        self.count -= 1
        count: size_t = table.count
        if 100 * count < _EMPTIEST * table.size and _pages_for(count) < table.pages:
            self._resize(table)

    @cython.cfunc
    def add_ghost(self, key: cython.pointer[Key]) -> cython.void:
        """Remember that the key was evicted, until another key's ghost takes the same place."""
        table = self._table_for(key)
        if table.size:
            _ghost(table, key)[0] = _fingerprint(key)

    @cython.cfunc
    def take_ghost(self, key: cython.pointer[Key]) -> bint:
        table = self._table_for(key)
        if not table.size or _ghost(table, key)[0] != _fingerprint(key):
            return False
        _ghost(table, key)[0] = 0
        return True

    @cython.cfunc
    def free_empty_tables(self, most: size_t) -> bint:
        """Free up to `most` tables that have no keys. True if there may be more."""
        start: uint = 0
        while most and start < _BUCKETS:
            table = cython.address(self.tables[start])
            if table.size and not table.count:
                self._free(table)
                most -= 1
            start += table.span
        return not most

    @cython.cfunc
    @cython.exceptval(check=False)
    def _table_for(self, key: cython.pointer[Key]) -> cython.pointer[Table]:
        return self.tables + self.starts[key.hash >> _BUCKET_SHIFT]

    @cython.cfunc
    def _resize(self, table: cython.pointer[Table]) -> bint:
        resized: Table = table[0]
        if not self._allocate(cython.address(resized), table.count):
            return False
        at: uint
        for at in range(table.size):
            if table.slots[at]:
                _insert(cython.address(resized), table.slots[at])
        self._free(table)
        table[0] = resized
        return True

    @cython.cfunc
    def _split(self, table: cython.pointer[Table]) -> bint:
        lower: Table = table[0]
        lower.span //= 2
        upper: Table = lower
        # Either half may get every key. They shrink to fit afterwards.
        if not self._allocate(cython.address(lower), table.count):
            return False
        if not self._allocate(cython.address(upper), table.count):
            self._free(cython.address(lower))
            return False
        middle: uint = table - self.tables + lower.span
        at: uint
        for at in range(table.size):
            record: Record = walk_to(table, at, self._blocks)
            if record:
                is_lower: bint = murmur3(key_of(record), record.key_size) >> _BUCKET_SHIFT < middle
                half = cython.address(lower) if is_lower else cython.address(upper)
                _insert(half, table.slots[at])
        self._free(table)
        table[0], self.tables[middle] = lower, upper
        for at in range(middle, middle + upper.span):
            self.starts[at] = middle
        self._resize(table)
        self._resize(self.tables + middle)
        return True

    @cython.cfunc
    def _allocate(self, table: cython.pointer[Table], count: size_t) -> bint:
        table.count = 0
        table.pages = _pages_for(count)
        table.size = _bytes_of(table) // _SLOT_BYTES
        table.slots = cython.cast(cython.pointer[Slot], self._pages.map(_bytes_of(table), True))
        return cython.cast(cython.p_void, table.slots) != cython.NULL

    @cython.cfunc
    def _free(self, table: cython.pointer[Table]) -> cython.void:
        if table.size:
            self._pages.unmap(table.slots, _bytes_of(table))
        table.slots, table.size, table.pages = cython.NULL, 0, 0


@cython.cfunc
@cython.inline
def _pages_for(count: size_t) -> size_t:
    pages: size_t = whole_pages((count + 1) * _SLOT_BYTES * 100 // _FRESH) // PAGE
    return pages


@cython.cfunc
@cython.inline
def _bytes_of(table: cython.pointer[Table]) -> size_t:
    size: size_t = table.pages
    size *= PAGE
    return size


@cython.cfunc
@cython.inline
def _scale(tag: ulonglong, size: uint) -> uint:
    """Map a tag onto the range from 0 up to `size`, in proportion."""
    return cython.cast(uint, tag * size >> TAG_BITS)


@cython.cfunc
@cython.inline
def _first_probe(table: cython.pointer[Table], tag: ulonglong) -> uint:
    return _scale(tag, table.size)


@cython.cfunc
@cython.inline
def _next_probe(table: cython.pointer[Table], at: uint) -> uint:
    return at + 1 if at + 1 < table.size else 0


@cython.cfunc
@cython.inline
def _distance(table: cython.pointer[Table], start: uint, end: uint) -> uint:
    return end - start if start <= end else end + table.size - start


@cython.cfunc
@cython.inline
def _insert(table: cython.pointer[Table], slot: Slot) -> cython.void:
    at: uint = _first_probe(table, slot >> LOCATION_BITS)
    while table.slots[at]:
        at = _next_probe(table, at)
    table.slots[at] = slot
    table.count += 1


@cython.cfunc
@cython.inline
def _ghost(table: cython.pointer[Table], key: cython.pointer[Key]) -> cython.p_ushort:
    ghosts = cython.cast(cython.p_ushort, table.slots + table.size)
    return ghosts + _scale(key.tag, table.size // 2)


@cython.cfunc
@cython.inline
def _fingerprint(key: cython.pointer[Key]) -> ushort:
    """A ghost's value, never 0. It is the tag's low bits, as the high ones choose its place."""
    return cython.cast(ushort, key.tag << 1 | 1)
