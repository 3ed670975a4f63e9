cimport cython

from rjcache_node.core.store.packed.contents cimport Contents, Usage
from rjcache_node.core.store.packed.index cimport Key, Slot
from rjcache_node.core.store.packed.pages cimport Pages
from rjcache_node.core.store.packed.records cimport Bytes, Record
from rjcache_node.core.store.packed.warmth cimport ColdSearch


@cython.final
cdef class PackedStore:
    cdef Contents contents
    cdef readonly Pages pages
    cdef readonly size_t max_memory
    cdef readonly object max_items
    cdef readonly size_t evictions
    cdef ColdSearch _cold_search
    cdef Usage _limit
    cdef double _limit_restored_at
    cdef size_t _least_scanned
    cdef size_t _chances
    cdef size_t _pointers_turn
    cdef Py_ssize_t _sweep_budget
    cdef double _sweep_budget_for
    cdef object _on_dropped

    cdef void write(self, Key* key, Record header, Bytes payload, double now)
    cdef void drop(self, Key* key)
    cdef bint fits(self, size_t items, size_t size) noexcept
    cdef void _make_way(self, Key* key, Slot* slot, Record header)
    cdef Key _describe(self, bytes key, object entry, Record header) except *
    cdef void _adopt(
        self, Key* key, Record header, Bytes payload, unsigned int warmth, double now, bint is_awaited
    )
    cdef bint _evict_colder(self, unsigned int warmth, size_t items, size_t size, double now)
    cdef void _add(self, unsigned int queue, Key* key, Record header, Bytes payload, double now)
    cdef void _turn_away(self, Key* key, Record header, Bytes payload)
    cdef bint _sweep_if_due(self, double now)
    cdef void _make_room(self, size_t items, size_t size, double now)
    cdef void _evict_or_spare(self, bint needs_bytes, double now)
    cdef unsigned int _queue_to_evict_from(self, bint needs_bytes)
    cdef void _shrink(self, double now)
    cdef void _shrink_limit(self, double now)
    cdef void _keep_within_limit(self, size_t added)
    cdef void _report_dropped(self)


cdef bint is_under_any(Record record, list prefixes)
