cimport cython

from rjcache_node.core.resp.replies cimport array_header, bulk


@cython.final
@cython.no_gc
cdef class Mget:
    cdef list _keys, parts
    cdef int _protocol
    cdef bint is_whole

    @cython.locals(pieces=list, piece=bytes)
    cdef bytes reply(self)

    cdef Py_ssize_t drop_values(self)
