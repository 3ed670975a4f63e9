from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.sequence cimport sequence_of
from rjcache_node.core.collections.sorted_set cimport sorted_set_of
from rjcache_node.core.collections.table cimport table_of
from rjcache_node.core.collections.tree cimport leaf

cdef int _LIST, _SORTED_SET

cpdef Collection unpack_small(int type_, bytes packed)
