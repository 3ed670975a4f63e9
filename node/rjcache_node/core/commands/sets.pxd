cimport cython

from rjcache_node.core.collections.table cimport Table, size_added_by
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.members cimport of_all
from rjcache_node.core.resp.replies cimport count_reply

cdef int _SET


@cython.locals(changes=dict, at=Py_ssize_t, old=Table, new=Table)
cpdef bytes sadd(KeyState key, list words)

cpdef bytes smembers(KeyState key, list words)
cpdef bytes count(int type_, KeyState key, list words)
cpdef bytes contains(int type_, KeyState key, list words)
cpdef bytes remove(int type_, KeyState key, list words)
