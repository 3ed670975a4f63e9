cimport cython

from rjcache_node.core.replication.unconfirmed cimport Hold, Unconfirmed

cdef Py_ssize_t _OVERHEAD, _KEY_OVERHEAD


cdef class HeldReply(Hold):
    cdef Unconfirmed _unconfirmed
    cdef bytes _reply
    cdef object _send
    cdef Py_ssize_t _size

    cpdef hold_for(self, list keys)

    @cython.locals(doubts=list)
    cpdef end(self)
