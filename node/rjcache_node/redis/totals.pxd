cimport cython

cdef bytes _ONE
cdef object _MGET
cdef unsigned char _ERROR


@cython.final
cdef class Total:
    cdef object _command, _failures
    cdef Py_ssize_t _largest, _answered, _ones
    cdef list _values
    cdef bytes _nil
    cdef readonly Py_ssize_t size
    cdef readonly bytes last

    cpdef take(self, bytes reply, bint is_in_doubt)
    cpdef bytes reply(self)
