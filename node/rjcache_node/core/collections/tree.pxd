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


cdef class Tree:
    cdef readonly bytes page
    cdef readonly Py_ssize_t count, size, page_count

    cpdef bint is_small(self)
    cpdef bint has_shrunk(self)

    @cython.locals(found=list)
    cpdef list pages(self, Py_ssize_t start, Py_ssize_t stop)

    cpdef bytes row(self, Py_ssize_t rank)

    @cython.locals(at=Py_ssize_t, is_found=bint)
    cpdef bytes get(self, bytes key)

    cpdef Py_ssize_t rank(self, bytes key) except -1
    cpdef Tree spliced(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    @cython.locals(tree=Tree, low=Py_ssize_t, high=Py_ssize_t)
    cpdef Tree merged(self, list changes)

    cpdef move_pages(self)
    cdef Tree _merged(self, list changes, Py_ssize_t low, Py_ssize_t high)

    @cython.locals(first=Py_ssize_t, end=Py_ssize_t)
    cdef _gather(self, Py_ssize_t start, Py_ssize_t stop, list found)

    @cython.locals(first=Py_ssize_t, end=Py_ssize_t)
    cdef bytes _spliced_page(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    cdef list _splice(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)
    cdef list _merge(self, list changes, Py_ssize_t low, Py_ssize_t high)

    @cython.locals(is_thin=bint)
    cdef list _join(self, Tree following)


cdef class Branch(Tree):
    cdef readonly list children

    @cython.locals(child=Tree)
    cpdef bytes get(self, bytes key)

    @cython.locals(child=Tree, before=Py_ssize_t, place=Py_ssize_t, at=Py_ssize_t)
    cpdef Py_ssize_t rank(self, bytes key) except -1

    cpdef Tree spliced(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    @cython.locals(child=Tree)
    cpdef move_pages(self)

    cdef Tree _merged(self, list changes, Py_ssize_t low, Py_ssize_t high)

    @cython.locals(child=Tree)
    cdef _gather(self, Py_ssize_t start, Py_ssize_t stop, list found)

    @cython.locals(children=list, child=Tree, new=list, first=Py_ssize_t, end=Py_ssize_t)
    cdef list _splice(self, Py_ssize_t start, Py_ssize_t stop, bytes packed)

    @cython.locals(children=list, child=Tree, at=Py_ssize_t, end=Py_ssize_t)
    cdef list _merge(self, list changes, Py_ssize_t low, Py_ssize_t high)

    @cython.locals(other=Branch, is_thin=bint)
    cdef list _join(self, Tree following)


@cython.locals(tree=Tree)
cpdef Tree leaf(bytes page)


@cython.locals(tree=Tree)
cpdef Tree tree_of(bytes packed)

cdef list _leaves(bytes packed)


@cython.locals(tree=Branch, child=Tree)
cdef Tree _branch(list children)


@cython.locals(total=Py_ssize_t, count=Py_ssize_t)
cdef list _branches(list children)


@cython.locals(root=Tree, branch=Branch)
cdef Tree _root_of(list trees)


@cython.locals(low=Py_ssize_t, high=Py_ssize_t, middle=Py_ssize_t, child=Tree)
cdef Py_ssize_t _child_for(list children, bytes key) except -1


@cython.locals(at=Py_ssize_t, left=Tree)
cdef list _replaced(list children, Py_ssize_t first, Py_ssize_t end, list new)
