from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.sequence cimport Sequence
from rjcache_node.core.collections.sorted_set cimport SortedSet
from rjcache_node.core.collections.table cimport Table
from rjcache_node.core.collections.tree cimport leaf

cdef int _LIST, _SORTED_SET

cpdef Collection unpack_small(int type_, bytes packed)
