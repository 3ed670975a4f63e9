cimport cython


@cython.final
cdef class Versions:
    cdef unsigned long long _last

    cpdef unsigned long long take(self) noexcept
