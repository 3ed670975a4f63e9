cimport cython

from rjcache_node.core.collections.rows cimport (
    compare,
    count_rows,
    cut,
    key_at,
    merge_rows,
    piece,
    replace,
    seek,
    skip,
    value_at,
)

cdef Py_ssize_t _PAGE_SIZE, _FANOUT, _SMALL_COUNT, _SMALL_SIZE, _CHANGES_AT_ONCE
cdef list _NO_CHILDREN


@cython.final
@cython.no_gc
cdef class Tree:
    cdef readonly bytes page
    cdef readonly list children
    cdef readonly Py_ssize_t count, size, page_count

    cpdef bint is_small(self)
    cpdef bint has_shrunk(self)

    @cython.locals(found=list)
    cpdef list pages(self, Py_ssize_t start, Py_ssize_t stop)

    cpdef bytes packed(self)
    cpdef bytes row(self, Py_ssize_t rank)

    @cython.locals(tree=Tree, at=Py_ssize_t, is_found=bint)
    cpdef bytes get(self, bytes key)

    @cython.locals(tree=Tree, child=Tree, rank=Py_ssize_t, place=Py_ssize_t, at=Py_ssize_t)
    cpdef Py_ssize_t rank(self, bytes key) except -1

    cpdef Tree spliced(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    @cython.locals(tree=Tree, low=Py_ssize_t, high=Py_ssize_t)
    cpdef Tree merged(self, list changes)

    @cython.locals(child=Tree)
    cpdef move_pages(self)

    @cython.locals(child=Tree, first=Py_ssize_t, end=Py_ssize_t)
    cdef _gather(self, Py_ssize_t start, Py_ssize_t stop, list found)

    @cython.locals(first=Py_ssize_t, end=Py_ssize_t)
    cdef bytes _spliced_page(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    @cython.locals(children=list, child=Tree, new=list, first=Py_ssize_t, end=Py_ssize_t)
    cdef list _splice(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    @cython.locals(children=list, child=Tree, at=Py_ssize_t, end=Py_ssize_t)
    cdef list _merge(self, list changes, Py_ssize_t low, Py_ssize_t high)


@cython.locals(tree=Tree)
cpdef Tree leaf(bytes page)


@cython.locals(tree=Tree)
cpdef Tree tree_of(bytes packed)

cdef list _leaves(bytes packed)


@cython.locals(tree=Tree, child=Tree)
cdef Tree _branch(list children)


@cython.locals(total=Py_ssize_t, count=Py_ssize_t)
cdef list _branches(list children)


@cython.locals(root=Tree)
cdef Tree _root_of(list trees)


@cython.locals(low=Py_ssize_t, high=Py_ssize_t, middle=Py_ssize_t, child=Tree)
cdef Py_ssize_t _child_for(list children, bytes key) except -1


@cython.locals(at=Py_ssize_t, left=Tree, right=Tree)
cdef list _replaced(list children, Py_ssize_t first, Py_ssize_t end, list new)
