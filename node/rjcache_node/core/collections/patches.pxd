cimport cython

from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.rows cimport count_rows, next_row, piece
from rjcache_node.core.collections.tree cimport Branch, Tree, leaf

cdef Py_ssize_t _LONGEST_TRIMMED


@cython.locals(places=dict, at=Py_ssize_t, passed=Py_ssize_t, unshared=list, tree=Tree)
cdef Py_ssize_t _compare(
    list olds, list news, Py_ssize_t number, Py_ssize_t start, list found
) except -1


@cython.locals(stop=Py_ssize_t, size=Py_ssize_t, rows=bytes, tree=Tree)
cdef Py_ssize_t _replace(
    list olds, list news, Py_ssize_t number, Py_ssize_t start, list found
) except -1


@cython.locals(found=list, branch=Branch)
cdef list _children(list trees)


@cython.locals(pages=list, tree=Tree)
cdef bytes _rows_in(list trees)


@cython.locals(first=Py_ssize_t, old_end=Py_ssize_t, new_end=Py_ssize_t)
cdef tuple _trimmed(bytes old, bytes new, Py_ssize_t number, Py_ssize_t start)
