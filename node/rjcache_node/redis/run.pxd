cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.commands.runs cimport encode

cdef Command _GET, _SET
cdef object _SCRIPT
cdef int _RESP3, _ATOMIC, _MAY_SPILL


cdef class Run


cdef class Listener:
    cpdef hear(self, Run run)


@cython.final
@cython.no_gc
@cython.freelist(256)
cdef class Run:
    cdef readonly bytes key
    cdef readonly int protocol
    cdef readonly bint is_transaction, writes, needs_runs, has_only_gets, keeps_values, is_in_doubt
    cdef public bint has_started, is_get
    cdef public Listener listener
    cdef public object got
    cdef list _items
    cdef Py_ssize_t _taken, _answered
    cdef readonly Py_ssize_t reply_size, script_size
    cdef public Py_ssize_t value_size, cell

    cpdef add(self, Command command, object sent)
    cpdef bint would_keep_values(self, Command command, object sent)
    cpdef Py_ssize_t count_left(self)
    cpdef list left(self)
    cpdef bint is_atomic(self)
    cpdef bint may_be_split(self)

    @cython.locals(kind=int)
    cpdef int flags(self)

    cpdef bytes encoded(self, int more_flags)
    cpdef answer(self, bytes reply)
    cpdef answer_as_sent(self, bytes joined)

    @cython.locals(listener=Listener)
    cpdef notify(self)

    @cython.locals(reply=bytes)
    cpdef bytes take_reply(self)
