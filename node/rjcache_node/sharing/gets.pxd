cimport cython

from rjcache_node.sharing.batcher cimport Batcher

cdef Py_ssize_t _MOST_UNDER_WAY


@cython.final
cdef class SharedGets:
    cdef object _node, _view, _reader, _lane, _loop
    cdef Batcher _batcher
    cdef dict _next, _under_way

    @cython.locals(waiting=list)
    cpdef start(self, bytes key, object on_got, bint is_alone=*)

    cdef _send_soon(self, bytes key, bint is_alone)
    cdef list _set_out(self, list keys)

    @cython.locals(count=Py_ssize_t, at=Py_ssize_t)
    cdef _come_back(self, list keys, list waiting, list gots)
