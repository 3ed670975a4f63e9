cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.redis.run cimport Run
from rjcache_node.redis.totals cimport Total


@cython.final
cdef class OnKey:
    cdef readonly bytes key
    cdef readonly Command command
    cdef readonly list words
    cdef readonly Total total


@cython.final
cdef class InRun:
    cdef readonly Run run
    cdef readonly Total total
    cdef public double progress


@cython.final
cdef class Values:
    cdef readonly list keys


cpdef bint are_steps(object planned)
