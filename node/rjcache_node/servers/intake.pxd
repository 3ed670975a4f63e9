cimport cython

from rjcache_node.sharing.clock cimport now
from rjcache_node.sharing.turns cimport Turns

cdef bytearray _BUFFER
cdef object _WHOLE

@cython.final
cdef class Intake:
    cdef public object room
    cdef Turns _turns
    cdef public object receive
    cdef object _put_off
    cdef char *_start
    cdef public Py_ssize_t read_limit
    cdef public bint is_behind
    cdef bint _is_late

    cpdef buffer_updated(self, Py_ssize_t nbytes)
    cdef bint _is_turn_over(self)
