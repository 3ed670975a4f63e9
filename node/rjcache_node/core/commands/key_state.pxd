cimport cython

from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.packing cimport unpack_small
from rjcache_node.core.values.integers cimport fits_64_bits, parse_integer

cdef int _BYTES, _INTEGER, _TEXT, _FIRST_COLLECTION, _STUB
cdef int _ABSENT, _PRESENT, _HAS_EXPIRY, _NO_EXPIRY, _EXPIRES_SOONER
cdef Py_ssize_t _SHORTEST_ITEM
cdef double _NEVER, _HALF_A_MILLISECOND


@cython.locals(condition=int, holds=bint)
cpdef bint all_hold(object conditions, bint is_present, double old, double new)


cdef class KeyState:
    cdef readonly object context
    cdef Py_ssize_t _max_value
    cdef object _load, _data
    cdef readonly bytes name, nil
    cdef readonly double now
    cdef readonly int protocol
    cdef public int kind
    cdef public bytes previous
    cdef public double expires
    cdef public Py_ssize_t size, largest_handled, largest_reply
    cdef readonly Py_ssize_t hits, misses
    cdef readonly bint is_present, is_changed, has_new_value, is_replaced, ends_fill
    cdef public bint is_used

    cpdef open(self, bytes name, double now)
    cpdef find(self, bytes value, Py_ssize_t size, int kind, double expires)
    cpdef close(self)
    cpdef speak(self, int protocol)
    cpdef bytes value(self)

    @cython.locals(collection=Collection)
    cpdef contents(self)

    cpdef check_is_value(self)
    cpdef collection(self, int type_)
    cpdef read_collection(self, int type_)
    cpdef update(self, Collection collection)
    cpdef expect_reply_of(self, Py_ssize_t count)
    cpdef expect_to_hold(self, Py_ssize_t size)
    cpdef tuple snapshot(self)
    cpdef restore(self, tuple snapshot)
    cpdef bytes read(self)
    cpdef bint exists(self)
    cpdef bint inspect(self)

    @cython.locals(is_stored=bint)
    cpdef bint store(
        self,
        bytes value,
        double expires,
        tuple conditions=*,
        bint keeps_expiry=*,
        bint returns_old=*,
    )

    @cython.locals(was_present=bint)
    cpdef bint expire(self, double expires, tuple conditions=*, bint returns_old=*)

    @cython.locals(was_present=bint)
    cpdef bint delete(self)

    @cython.locals(encoding=int, is_integer=bint)
    cpdef bytes add_integer(self, object delta, object initial=*)

    cdef bytes _put_sum(self, bytes total, int encoding)
    cdef _value(self)
    cdef _loaded(self)
    cdef _check_size(self, Collection collection)
    cdef _edit(self, object data, int encoding)
    cdef _set_expiry(self, double expires)
    cdef _remove(self)
