cimport cython

from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.rows cimport (
    count_rows,
    find,
    key_at,
    next_row,
    pack_row,
    piece,
    reverse_rows,
)
from rjcache_node.core.collections.tree cimport Tree

cdef int _LIST
cdef Py_ssize_t _SMALL_SIZE


@cython.final
cdef class Sequence(Collection):
    cpdef bytes get(self, Py_ssize_t index)
    cpdef Sequence spliced(self, Py_ssize_t start, Py_ssize_t stop, list elements)


@cython.locals(sequence=Sequence)
cpdef Sequence sequence_of(Tree tree)


@cython.locals(at=Py_ssize_t, match=Py_ssize_t)
cdef bytes _page_without(bytes page, bytes element, Py_ssize_t most)


@cython.locals(at=Py_ssize_t, match=Py_ssize_t)
cdef list _indexes_in(bytes page, bytes element, Py_ssize_t index)
