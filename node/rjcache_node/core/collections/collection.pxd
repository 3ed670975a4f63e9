cimport cython

from rjcache_node.core.collections.rows cimport unpack_rows
from rjcache_node.core.collections.tree cimport Tree

cdef Py_ssize_t _PAGE_OVERHEAD, _BYTES_A_GAP


cdef class Collection:
    cdef readonly int type
    cdef readonly Tree tree
    cdef readonly Py_ssize_t name_start
    cdef readonly bint is_small

    @cython.locals(found=list)
    cpdef list rows(self, Py_ssize_t start, Py_ssize_t stop)

    cpdef list trees(self)

    @cython.locals(tree=Tree, total=Py_ssize_t)
    cpdef Py_ssize_t memory(self) except -1
