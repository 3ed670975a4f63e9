cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.scripts.library cimport Library
from rjcache_node.core.scripts.running cimport Scripts, keys_of
from rjcache_node.redis.steps cimport OnKey

cdef Py_ssize_t _DIGEST_SIZE


@cython.locals(scripts=Scripts, keys=list, digest=bytes)
cpdef step_for(object session, Command command, list words, Library sent)

cpdef bytes _as_digest(bytes given)
