cimport cython

from rjcache_node.core.fast_path.plain_messages cimport Request, Span
from rjcache_node.core.lending.near_records cimport Records
from rjcache_node.core.replication.unconfirmed cimport Unconfirmed
from rjcache_node.core.state.versions cimport Versions
from rjcache_node.core.store.packed.index cimport Key
from rjcache_node.core.store.packed.packed_store cimport PackedStore
from rjcache_node.core.store.packed.records cimport Record

# What a request needs to know of the node, as of its last change.
cdef struct CachedState:
    unsigned long long cluster
    unsigned long long nonce
    unsigned int epoch
    unsigned int loads
    double open_until
    unsigned int open_through
    unsigned int generation
    unsigned int surely_uncleared
    bint is_crowded
    bint is_sampling


@cython.final
cdef class CompiledFastPath:
    cdef readonly size_t requests
    cdef readonly size_t hits
    cdef readonly size_t misses
    cdef public object on_runs, on_changes
    cdef object _now
    cdef object _state
    cdef object _entries
    cdef object _recipient
    cdef object _lender
    cdef dict _near_clients
    cdef Records _near_records
    cdef Unconfirmed _unconfirmed
    # The reply to the request in hand will wait for replicas.
    cdef bint _is_holding
    cdef Versions _versions
    cdef PackedStore _store
    cdef unsigned long long _incarnation
    cdef size_t _max_value
    cdef size_t _keys_before_sample
    cdef bint _knows_state
    cdef CachedState _cached
    cdef list _since
    # A bit for each cell, and the last epoch at which this node got one.
    cdef bytes _own_cells
    cdef unsigned int _latest_since
    cdef dict _moving
    cdef dict _fills
    cdef dict _watches
    cdef list _deleted
    cdef Request _request

    cdef bytes reply_to(
        self, Span message, double now, bint framed, object on_large, object send_later
    )
    cdef bytes _reply_to_runs(self, double now, bint framed)
    cdef bytes _reply_to_put(self, double now, bint framed)
    cdef bytes _reply_later(self, double now, object send_later)
    cdef bint _replica_allows_write(self, size_t at)
    cdef bint _replica_allows_read(self, size_t at, Record record, double now)
    cdef void _end_watch(self, size_t at)
    cdef void _end_fill(self, size_t at)
    cdef void _read_state(self)
    cdef void _begin_with(self, Span key) noexcept
    cdef void _read_cells(self, list since)
    cdef size_t _cell_of(self, size_t at) noexcept
    cdef bint _owns(self, size_t cell) noexcept
    cdef bint _is_from_before(self, Record record, size_t at)
    cdef bint _is_serving(self, double now)
    cdef bint _has_current_ring(self)
    cdef bint _has_current_view(self)
    cdef bint _are_at_home(self)
    cdef void _hash_keys(self) noexcept
    cdef void _prefetch(self) noexcept
    cdef bint _any_lent(self, double now, bint are_found)
    cdef bint _has_near_copies(self, size_t at)
    cdef double _grant(self, double now)
    cdef bint _find_all(self, double now, object on_large)
    cdef void _use_all(self, double now)
    cdef bint _may_store(self, double now)
    cdef void _store_all(self, double now)
    cdef bint _has_room(self, size_t count, size_t size)
    cdef void _write(
        self,
        size_t at,
        Span value,
        unsigned char kind,
        unsigned long long version,
        double expires,
        double now,
    )
    cdef void _count(self, bint are_reads)
    cdef bytes _key_at(self, size_t at)


cdef bint is_well_formed(Key* key) noexcept
