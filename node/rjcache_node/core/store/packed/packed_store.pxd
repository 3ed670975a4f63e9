cimport cython

from rjcache_node.core.store.packed.index cimport Index, Key, Slot
from rjcache_node.core.store.packed.log cimport Location, Log
from rjcache_node.core.store.packed.pages cimport Pages
from rjcache_node.core.store.packed.records cimport Bytes, Header, Record

cdef struct Usage:
    size_t items
    size_t bytes


@cython.final
cdef class PackedStore:
    cdef Index index
    cdef Log _log
    # By queue.
    cdef Usage _usage[2]
    cdef Usage _limit
    cdef size_t _largest_inline
    cdef size_t _chances
    cdef unsigned int _compacting
    cdef double _sweep_at
    cdef double _sweep_budget_for
    cdef Py_ssize_t _sweep_budget
    cdef double _limit_restored_at
    cdef size_t _least_scanned
    cdef list _dropped_pointers
    cdef object _on_pointer_dropped
    cdef readonly Pages pages
    cdef readonly size_t max_memory
    cdef readonly object max_items
    cdef readonly size_t evictions
    cdef readonly size_t expiries

    cdef Record find(self, Key* key) noexcept
    cdef void write(self, Key* key, Header* header, Bytes payload, double now)
    cdef size_t charge(self, size_t key_size, size_t payload_size) noexcept
    cdef bint fits(self, size_t items, size_t size) noexcept

    cdef Usage _total(self) noexcept
    cdef bint _overwrite(self, Location location, Header* header, Bytes payload)
    cdef bint _append(self, unsigned int queue, Key* key, Header* header, Bytes payload)
    cdef bint _move(self, Location old, unsigned int queue)
    cdef void _drop(self, Key* key, Slot* slot)
    cdef void _drop_at(self, Location location, bint leaves_ghost)
    cdef void _account(self, Location location, int sign)
    cdef void _make_room(self, size_t items, size_t size, double now)
    cdef void _evict_or_spare(self, bint needs_bytes, double now)
    cdef void _shrink_limit(self, double now)
    cdef bint _compact(self, size_t least_waste, size_t effort)
    cdef void _watch_expiry(self, Location location)
    cdef bint _is_large(self, size_t payload_size) noexcept
    cdef void _keep_within_limit(self, size_t added)
    cdef size_t _sweep(self, double now)
    cdef size_t _sweep_block(self, unsigned int number, double now)
    cdef void _report_dropped_pointers(self)
