cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.redis.steps cimport OnKey, Values
from rjcache_node.redis.totals cimport Total

cdef Py_ssize_t _MAX_KEY


@cython.locals(given=bytes)
cpdef check(Command command, list words)


@cython.locals(given=bytes)
cdef list _qualify_all(bytes prefix, list names)
