cimport cython

from rjcache_node.core.resp.replies cimport array_header
from rjcache_node.redis.run cimport Run


@cython.final
@cython.no_gc
cdef class Mget:
    cdef list parts

    cdef bytes reply(self)
    cdef Run unfinished_run(self)

    @cython.locals(reply=bytes)
    cdef bytes _first_error(self)
