cimport cython
from libc.stdint cimport int64_t

cdef unsigned char _STAR, _DOLLAR, _MINUS, _ZERO, _CR, _LF
cdef Py_ssize_t _MOST_ARGUMENTS, _MOST_DIGITS, _OVERHEAD, _STEP
cdef int64_t _INCOMPLETE


@cython.final
cdef class Parser:
    cdef Py_ssize_t _max_argument
    cdef bytes _data
    cdef Py_ssize_t _at
    cdef bytearray _later
    cdef Py_ssize_t _wanted
    cdef list _arguments
    cdef Py_ssize_t _missing
    cdef Py_ssize_t _size
    cdef readonly Py_ssize_t last_size

    cpdef Py_ssize_t buffered(self)
    cdef drop_parsed(self)
    cpdef feed(self, bytes data)
    cpdef list take(self, bint is_trusted)

    @cython.locals(lacking=Py_ssize_t, step=Py_ssize_t)
    cdef bint _refill(self)

    @cython.locals(count=int64_t)
    cdef list _parse(self, bint is_trusted)

    @cython.locals(
        data=bytes, characters=cython.p_char, start=Py_ssize_t, end=Py_ssize_t, size=int64_t
    )
    cdef bint _argument(self, bint is_trusted)

    @cython.locals(
        data=bytes, first=Py_ssize_t, at=Py_ssize_t, number=int64_t, is_negative=bint
    )
    cdef int64_t _number(self, str cause) except? -1

    cdef list _inline(self, bint is_trusted)
