cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.runs cimport Runner

cdef int _MAY_SPILL
cdef Py_ssize_t _BATCH_BYTES
cdef unsigned char _NOT_RUN


@cython.final
cdef class FastRuns:
    cdef object _open, _commit, _now
    cdef KeyState _key
    cdef Runner _runner

    @cython.locals(key=KeyState, reply=bytes)
    cpdef bytes apply(
        self, bytes name, Command command, list words, int protocol, Py_ssize_t room, object now
    )

    cpdef list run(
        self, bytes name, list commands, int flags, bint may_write, Py_ssize_t room, object now
    )

    @cython.locals(
        answers=list, marks=bytearray, size=Py_ssize_t, has_time=bint, at=Py_ssize_t, answer=bytes
    )
    cdef tuple _answer_each(self, list names, list encoded, bint may_write, object now)

    cdef bytes _answer_one(self, bytes name, bytes encoded, bint may_write, object now)
