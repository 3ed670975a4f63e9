cimport cython

from rjcache_node.core.values.integers cimport fits_64_bits, parse_integer

cdef int _BYTES, _INTEGER, _TEXT
cdef int _ABSENT, _PRESENT, _HAS_EXPIRY, _NO_EXPIRY, _EXPIRES_SOONER
cdef double _NEVER, _HALF_A_MILLISECOND


@cython.locals(condition=int, holds=bint)
cpdef bint all_hold(object conditions, bint is_present, double old, double new)


cdef class KeyState:
    cdef readonly object context
    cdef Py_ssize_t _max_value
    cdef object _load, _data
    cdef readonly bytes name, nil
    cdef readonly double now
    cdef readonly int protocol, encoding
    cdef public bytes previous
    cdef public double expires
    cdef public Py_ssize_t size, largest_handled
    cdef readonly Py_ssize_t hits, misses
    cdef readonly bint is_present, is_changed, has_new_value, is_replaced, ends_fill, is_used

    cpdef open(self, bytes name, double now)
    cpdef find(self, bytes value, Py_ssize_t size, int encoding, double expires)
    cpdef speak(self, int protocol)
    cpdef bytes value(self)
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
    cdef _contents(self)
    cdef _edit(self, object data, int encoding)
    cdef _set_expiry(self, double expires)
    cdef _remove(self)
