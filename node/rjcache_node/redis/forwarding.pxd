cimport cython

from rjcache_node.core.commands.runs cimport encode
from rjcache_node.redis.run cimport Run
from rjcache_node.sharing.batcher cimport Batcher

cdef Py_ssize_t _BATCH_BYTES
cdef unsigned char _NOT_RUN


@cython.final
cdef class Forwarder:
    cdef object _view, _sender, _loop, _delivery
    cdef Batcher _reads, _writes
    cdef dict _headers

    @cython.locals(encoded=bytes, size=Py_ssize_t)
    cpdef send(self, Run run)

    cdef bint _is_usual(self, object op, object home)

    @cython.locals(parts=list, run=Run, encoded=bytes)
    cdef bytes _message(self, object op, object home, list batch)

    @cython.locals(at=Py_ssize_t)
    cdef _take_bare(self, list values, bytes marks, list batch)

    @cython.locals(at=Py_ssize_t, is_done=bint)
    cdef _take_results(self, list results, list batch)

    cdef _settle(self, Run run, bytes replies)
    cdef _see_through(self, Run run)
