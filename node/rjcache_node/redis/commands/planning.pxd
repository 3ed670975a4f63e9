from rjcache_node.core.commands.command cimport Command
from rjcache_node.redis.steps cimport OnKey

cdef set _NEED_NO_TOKEN, _NEVER_QUEUED

cpdef plan(object session, Command command, list words)
cdef Command _admit(object session, Command command, list words)
