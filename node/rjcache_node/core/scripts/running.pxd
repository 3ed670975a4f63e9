cimport cython

from rjcache_node.core.commands.arguments cimport integer
from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.table cimport look_up
from rjcache_node.core.lua.sandbox cimport Sandbox

cdef object _SCRIPT


@cython.locals(count=object)
cpdef list keys_of(list words)


@cython.final
cdef class Scripts:
    cdef readonly bint is_on
    cdef readonly object library
    cdef object _node_id, _refusals
    cdef Sandbox _sandbox

    cpdef check_on(self)

    @cython.locals(source=bytes, keys=list, calls=_Calls)
    cpdef bytes run(self, KeyState key, list words, bint may_write)


@cython.final
cdef class _Calls:
    cdef KeyState _key
    cdef list _declared
    cdef bint _may_write
    cdef object _refusals
    cdef tuple _before

    cdef undo(self)

    @cython.locals(command=Command)
    cdef bytes _call(self, list words, int protocol)

    cdef _check_keys(self, list names)
