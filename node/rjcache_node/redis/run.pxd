cimport cython

from rjcache_node.core.commands.command cimport Command

cdef Command _GET
cdef int _RESP3, _ATOMIC, _MAY_SPILL


@cython.final
cdef class Run:
    cdef readonly bytes key, failure
    cdef readonly int protocol
    cdef readonly list commands, words, replies
    cdef readonly bint is_transaction, writes, needs_runs, is_get, is_in_doubt
    cdef public bint has_started
    cdef public object on_answer, got
    cdef Py_ssize_t _taken
    cdef readonly Py_ssize_t reply_size
    cdef public Py_ssize_t value_size

    cpdef add(self, Command command, list words)
    cpdef bint is_atomic(self)
    cpdef bint may_be_split(self)

    @cython.locals(kind=int)
    cpdef int flags(self)

    @cython.locals(reply=bytes)
    cpdef answer(self, list some)

    cpdef answer_as_sent(self, bytes joined)
    cpdef notify(self)

    @cython.locals(reply=bytes)
    cpdef bytes take_reply(self)
