cimport cython

cdef tuple _BULK_HEADERS


@cython.locals(size=Py_ssize_t)
cpdef bytes bulk(bytes value)
