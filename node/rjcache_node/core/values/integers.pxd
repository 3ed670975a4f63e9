cimport cython
from libc.stdint cimport int64_t

cdef unsigned char _MINUS, _ZERO
cdef Py_ssize_t _SAFE_DIGITS
cdef object _LEAST, _MOST


@cython.locals(size=Py_ssize_t, first=Py_ssize_t, at=Py_ssize_t, number=int64_t)
cpdef parse_integer(bytes text)

cpdef bint fits_64_bits(object number)
