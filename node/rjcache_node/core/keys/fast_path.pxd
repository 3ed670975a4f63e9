cimport cython

from rjcache_node.core.keys.plain_messages cimport Request, Span
from rjcache_node.core.store.packed.packed_store cimport PackedStore


@cython.final
cdef class FastPath:
    cdef readonly size_t requests
    cdef readonly size_t hits
    cdef readonly size_t misses
    cdef object _now
    cdef object _standing
    cdef object _holdings
    cdef object _recipient
    cdef object _lender
    cdef object _versions
    cdef PackedStore _store
    cdef unsigned long long _incarnation
    cdef size_t _max_value
    cdef size_t _keys_before_sample
    cdef Request _request

    cdef bytes _answer(self, Span message, bint framed)
    cdef bint _is_current(self, double now)
    cdef bint _are_at_home(self)
    cdef bint _any_lent(self)
    cdef bytes _get(self, double now, bint framed)
    cdef bytes _put(self, double now, bint framed)
    cdef void _sample(self, bint are_reads)
    cdef bytes _key_at(self, size_t at)
