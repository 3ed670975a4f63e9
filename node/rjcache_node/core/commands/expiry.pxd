from rjcache_node.core.commands.arguments cimport Unit, expiry, option
from rjcache_node.core.commands.key_state cimport KeyState

cdef bytes _ZERO, _ONE, _ABSENT, _NO_EXPIRY
cdef object _MOST

cpdef bytes expire(Unit unit, KeyState key, list words)
cpdef bytes ttl(Unit unit, KeyState key, list words)
cdef tuple _conditions(list given)
