from rjcache_node.core.commands.key_state cimport KeyState

cdef bytes _ZERO, _ONE

cpdef bytes delete(KeyState key, list words)
cpdef bytes exists(KeyState key, list words)
