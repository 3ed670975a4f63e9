cimport cython

cdef Py_ssize_t _SHARED_REPLIES, _LARGE, _ALLOWANCE


@cython.final
cdef class Keeping:
    cdef object _cluster, overdraft
    cdef Py_ssize_t size, _reserved
    cdef double progress

    cdef bint is_much(self, Py_ssize_t more) noexcept
    cdef bint must_wait(self)
    cdef bint reserve(self)
    cdef release(self)
    cdef void end_wave(self, bint is_midway) noexcept
    cdef bint _has_room(self, Py_ssize_t size)
