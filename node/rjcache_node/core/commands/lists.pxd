cimport cython

from rjcache_node.core.collections.sequence cimport Sequence
from rjcache_node.core.commands.arguments cimport integer, option, span
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.members cimport of_ranks
from rjcache_node.core.resp.replies cimport bulk, count_reply

cdef int _LIST, _NAMES
cdef bytes _OK


@cython.locals(old=Sequence, elements=list, at=Py_ssize_t)
cpdef bytes push(bint on_left, bint must_exist, KeyState key, list words)


@cython.locals(old=Sequence, has_count=bint, count=Py_ssize_t, start=Py_ssize_t)
cpdef bytes pop(bint on_left, KeyState key, list words)


@cython.locals(elements=Sequence, index=Py_ssize_t)
cpdef bytes lindex(KeyState key, list words)


@cython.locals(elements=Sequence)
cpdef bytes lrange(KeyState key, list words)


@cython.locals(old=Sequence, new=Sequence, start=Py_ssize_t, stop=Py_ssize_t)
cpdef bytes ltrim(KeyState key, list words)

cdef Py_ssize_t _index(Sequence elements, bytes argument) except -2
