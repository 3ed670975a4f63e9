cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.runs cimport Runner

cdef int _MAY_SPILL


@cython.final
cdef class FastRuns:
    cdef object _open, _commit
    cdef KeyState _key
    cdef Runner _runner

    @cython.locals(key=KeyState, reply=bytes)
    cpdef bytes apply(
        self, bytes name, Command command, list words, int protocol, Py_ssize_t room, object now
    )

    cpdef list run(
        self, bytes name, list commands, int flags, bint may_write, Py_ssize_t room, object now
    )

    cpdef bytes answer(self, bytes name, bytes encoded, bint may_write, object now)
