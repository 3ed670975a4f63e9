cimport cython

from rjcache_node.redis.run cimport Run

cdef Py_ssize_t _BATCH_KEYS, _BATCH_BYTES
cdef unsigned char _NOT_RUN


@cython.final
cdef class _Batch:
    cdef object op, home
    cdef list runs, parts
    cdef Py_ssize_t size
    cdef double deadline


@cython.final
cdef class Forwarder:
    cdef object _view, _timeout, _loop, _post, _gets, _delivery, _ring
    cdef dict _reads, _writes, _headers, _lent
    cdef list _unsent, _members
    cdef unsigned short[::1] _owners

    @cython.locals(encoded=bytes, size=Py_ssize_t, is_lent=bint, has_cell=bint, batch=_Batch)
    cdef send(self, Run run)

    cdef send_the_longer_way(self, Run run)
    cdef _begin_turn(self)

    @cython.locals(batches=dict, batch=_Batch)
    cdef _Batch _batch_for(self, object home, bint writes, Py_ssize_t size)

    @cython.locals(is_unusual=bint)
    cdef _send_batch(self, _Batch batch)

    @cython.locals(at=Py_ssize_t)
    cdef _take_bare(self, _Batch batch, list values, bytes marks)

    @cython.locals(run=Run)
    cdef _take_in_full(self, _Batch batch, object reply)

    @cython.locals(at=Py_ssize_t, run=Run)
    cdef _take_results(self, _Batch batch, list results)

    cdef _settle(self, Run run, bytes replies)
