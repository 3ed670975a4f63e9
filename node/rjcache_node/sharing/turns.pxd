cimport cython

cdef double _SLICE, _LONG_TURN, _REST
cdef Py_ssize_t _TASKS_A_TURN

@cython.final
cdef class Turns:
    cdef readonly double slice_ends
    cdef double _tasks_slice_ends, _turn_began
    cdef bint _has_begun_a_slice, _is_scheduled
    cdef object _arrivals, _backlogs, _tasks
    cdef Py_ssize_t _sent_back

    cpdef bint is_over(self)
    cdef _schedule(self)

cdef _serve(steps)
