cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.table cimport look_up
from rjcache_node.core.resp.parser cimport Parser
from rjcache_node.core.resp.replies cimport array_header, bulk_header

cdef int _RESP3, _ATOMIC, _ALONE
cdef Py_ssize_t _SHARED_REPLIES, _ENOUGH_REPLIES, _MOST_COMMANDS
cdef double _ENOUGH_TIME, _LONGEST_ATOMIC, _LONGEST_SLOW
cdef tuple _FLAG_BYTES


@cython.locals(parts=list, words=list, word=bytes)
cpdef bytes encode(int flags, list commands)

cpdef Command command_for(list words)


@cython.final
cdef class Runner:
    cdef KeyState _key
    cdef object _now
    cdef Parser _parser
    cdef Py_ssize_t _largest_reply, _reply_size, _room

    @cython.locals(commands=list, flags=int, room=Py_ssize_t)
    cpdef bytes answer(self, bytes encoded, bint may_write)

    @cython.locals(key=KeyState, replies=list)
    cpdef list run(self, list commands, int flags, bint may_write, Py_ssize_t room)

    @cython.locals(
        replies=list,
        is_timed=bint,
        began=double,
        time=double,
        before=double,
        slow=double,
        slowest=double,
        words=list,
        command=Command,
        reply=bytes,
    )
    cdef list _run(self, list commands, int flags, bint may_write, Py_ssize_t room)

    @cython.locals(parser=Parser, commands=list, words=list)
    cdef list _decode(self, bytes encoded)
