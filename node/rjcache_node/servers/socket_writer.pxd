cimport cython


@cython.final
cdef class SocketWriter:
    cdef object _transport
    cdef list _holding
    cdef int _socket
    cdef bytes _held
    cdef bint _may_have_unsent

    cpdef void flush(self)
    cpdef void write(self, object data)
    cdef Py_ssize_t offer(self, bytes data)
