cimport cython
from libc.stdint cimport int64_t

from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.values.integers cimport fits_64_bits, parse_integer

cdef Py_ssize_t _LONGEST_WORD
cdef object _SURELY_IN_RANGE


@cython.final
cdef class Unit:
    cdef readonly int milliseconds
    cdef readonly bint is_absolute


cpdef bytes word(bytes argument)
cpdef bytes option(bytes argument)
cpdef integer(bytes argument, str otherwise=*)


@cython.locals(start=int64_t, stop=int64_t)
cpdef tuple span(int64_t first, int64_t last, int64_t length)


@cython.locals(count=double)
cpdef double expiry(
    KeyState key, bytes argument, Unit unit, bytes name, bint may_be_negative
) except? -1
