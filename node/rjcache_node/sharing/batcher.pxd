cimport cython

cdef Py_ssize_t _BATCH_KEYS, _BATCH_BYTES


@cython.final
cdef class _Batch:
    cdef list items
    cdef Py_ssize_t size


@cython.final
cdef class Batcher:
    cdef object _loop, _send
    cdef dict _open

    @cython.locals(batch=_Batch)
    cpdef add(self, object kind, object item, Py_ssize_t size)

    cdef list _close(self, object kind, _Batch batch)
