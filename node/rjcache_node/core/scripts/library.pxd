cimport cython


@cython.final
cdef class Library:
    cdef readonly object loaded, evaluated
    cdef readonly Py_ssize_t used_bytes

    cpdef bytes find(self, bytes digest)
