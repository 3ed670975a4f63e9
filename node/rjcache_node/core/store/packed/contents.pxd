cimport cython

from rjcache_node.core.store.packed.index cimport Index, Key, Slot
from rjcache_node.core.store.packed.log cimport QUEUES, Location, Log
from rjcache_node.core.store.packed.records cimport Bytes, Record

cdef enum:
    # How much one step of a sweep may drop, counting records and the pages of their payloads.
    SWEEP_STEP = 2048

cdef struct Usage:
    size_t items
    size_t bytes


@cython.final
cdef class Contents:
    cdef Index index
    cdef Log log
    # By queue.
    cdef Usage usage[QUEUES]
    cdef size_t expiries
    cdef double sweep_at
    cdef list dropped
    cdef object on_change
    cdef size_t _largest_inline
    cdef unsigned int _compacting

    cdef Record find(self, Key* key) noexcept
    cdef size_t charge(self, size_t key_size, size_t payload_size) noexcept
    cdef size_t charge_for(self, Record header, Bytes payload) noexcept
    cdef bint is_large(self, size_t payload_size) noexcept
    cdef Usage total(self) noexcept
    cdef bint overwrite(self, Location location, Record header, Bytes payload)
    cdef bint append(self, unsigned int queue, Key* key, Record header, Bytes payload)
    cdef bint move(self, Location old, unsigned int queue)
    cdef void drop(self, Key* key, Slot* slot)
    cdef void drop_at(self, Location location, bint leaves_ghost)
    cdef bint compact(self, size_t least_waste, size_t effort)
    cdef size_t sweep(self, double now)
    cdef size_t _sweep_block(self, unsigned int number, double now)
    cdef void _watch_expiry(self, Location location)
    cdef void _account(self, Location location, int sign)


cdef bint is_stub(Record header) noexcept
cdef size_t beside(Record header, Bytes payload) noexcept
cdef bytes key_bytes(Record record)
cdef object entry_in(Record record)
cdef object entry_from(Record header, Bytes payload)
