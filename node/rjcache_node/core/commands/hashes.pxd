cimport cython

from rjcache_node.core.collections.table cimport Table, size_added_by
from rjcache_node.core.commands.arguments cimport integer
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.members cimport of_all, of_values
from rjcache_node.core.resp.replies cimport bulk, count_reply
from rjcache_node.core.values.integers cimport fits_64_bits, parse_integer

cdef int _HASH, _NAMES, _VALUES, _MAP

cpdef bytes hset(KeyState key, list words)


@cython.locals(table=Table)
cpdef bytes hget(KeyState key, list words)


@cython.locals(table=Table, values=dict)
cpdef bytes hmget(KeyState key, list words)

cpdef bytes hgetall(KeyState key, list words)


@cython.locals(table=Table)
cpdef bytes hincrby(KeyState key, list words)


@cython.locals(changes=dict, at=Py_ssize_t, old=Table, new=Table)
cdef Py_ssize_t _set_fields(KeyState key, list words) except -1
