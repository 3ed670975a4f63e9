cimport cython

from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.rows cimport find, key_at, value_of
from rjcache_node.core.collections.table cimport Table, large_table
from rjcache_node.core.collections.tree cimport Tree

cdef int _SORTED_SET
cdef Py_ssize_t _SCORE_SIZE
cdef object _pack_double


cdef class SortedSet(Collection):
    cdef readonly Table scores

    cpdef bytes get(self, bytes member)

    cpdef Py_ssize_t count_below(self, double score, bint or_equal) except -1

    @cython.locals(by_key=list, member=bytes, score=bytes, old=bytes, new=bytes)
    cpdef SortedSet changed(self, dict changes)

    @cython.locals(tree=Tree)
    cpdef SortedSet without(self, Py_ssize_t start, Py_ssize_t stop)

    cpdef list trees(self)

    @cython.locals(score=bytes, page=bytes, at=Py_ssize_t)
    cdef bytes _key_of(self, bytes member)

    cdef SortedSet _with(self, Tree tree, dict changes)


@cython.locals(sorted_set=SortedSet)
cpdef SortedSet sorted_set_of(Tree tree, Table scores)


@cython.locals(bare=SortedSet)
cdef SortedSet _indexed(Tree tree)

cdef bytes _sortable(double score)
