cimport cython

from rjcache_node.core.store.packed.log cimport Block, Location, Log, record_at
from rjcache_node.core.store.packed.pages cimport Pages
from rjcache_node.core.store.packed.records cimport Bytes, Record

# A key's tag above its record's location. 0 is empty.
ctypedef unsigned long long Slot

cdef extern from *:
    void __builtin_prefetch(const void* address) noexcept

cdef enum:
    # How many slots ahead `walk_to` prefetches.
    _AHEAD = 24
    _CACHE_LINE = 64
    LOCATION_BITS = 36
    TAG_BITS = 28

cdef struct Key:
    Bytes data
    size_t size
    # Its MurmurHash3, and the top of its SipHash.
    unsigned int hash
    unsigned int tag

cdef struct Table:
    # `size` slots, and then half as many ghosts. NULL while the size is 0.
    Slot* slots
    unsigned int size
    unsigned int count
    unsigned int pages
    # How many buckets it covers.
    unsigned int span


cdef inline Location location_in(Slot slot) noexcept:
    return slot & ((<Slot> 1 << LOCATION_BITS) - 1)


cdef inline void start_loading(const void* address, size_t lines) noexcept:
    cdef size_t line
    for line in range(lines):
        __builtin_prefetch(<const char*> address + line * _CACHE_LINE)


cdef inline Record walk_to(Table* table, unsigned int at, Block* blocks) noexcept:
    """The record in a slot, or NULL. This starts to load a later one, as they lie far apart."""
    if at + _AHEAD < table.size and table.slots[at + _AHEAD]:
        __builtin_prefetch(record_at(blocks, location_in(table.slots[at + _AHEAD])))
        __builtin_prefetch(record_at(blocks, location_in(table.slots[at + _AHEAD])) + 1)
    return record_at(blocks, location_in(table.slots[at])) if table.slots[at] else NULL


@cython.final
cdef class Index:
    cdef readonly size_t count
    # Each table is at the index of the first bucket that it covers.
    cdef Table* tables
    # By bucket: the first bucket of its table.
    cdef unsigned short* starts
    cdef Block* _blocks
    cdef unsigned long long _secret
    cdef unsigned int _split_above
    cdef Log _log
    cdef Pages _pages

    cdef Key key(self, Bytes data, size_t size) noexcept
    cdef Slot* find(self, Key* key) noexcept
    cdef void prefetch_slot(self, Key* key) noexcept
    cdef void prefetch_record(self, Key* key) noexcept
    cdef bint reserve(self, Key* key)
    cdef void add(self, Key* key, Location location)
    cdef void relocate(self, Location old, Location new)
    cdef void remove(self, Key* key, Slot* slot)
    cdef void add_ghost(self, Key* key)
    cdef bint take_ghost(self, Key* key)
    cdef bint free_empty_tables(self, size_t most)
    cdef Table* _table_for(self, Key* key) noexcept
    cdef bint _resize(self, Table* table)
    cdef bint _split(self, Table* table)
    cdef bint _allocate(self, Table* table, size_t count)
    cdef void _free(self, Table* table)
