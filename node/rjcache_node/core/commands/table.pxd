from rjcache_node.core.commands.arguments cimport word
from rjcache_node.core.commands.command cimport Command

cdef dict _BY_WORD

cpdef Command look_up(list words)
