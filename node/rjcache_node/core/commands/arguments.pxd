cimport cython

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
cpdef tuple span(first, last, length)


@cython.locals(count=double)
cpdef double expiry(
    KeyState key, bytes argument, Unit unit, bytes name, bint may_be_negative
) except? -1
