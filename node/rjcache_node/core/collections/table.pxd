cimport cython

from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.rows cimport find, key_at, next_row, pack_row, replace, value_of
from rjcache_node.core.collections.tree cimport Tree, leaf

cdef Py_ssize_t _CHECKSUM_SIZE


@cython.final
cdef class Table(Collection):
    cpdef bytes get(self, bytes name)

    @cython.locals(tree=Tree, page=bytes, row=bytes, at=Py_ssize_t, end=Py_ssize_t)
    cpdef Table changed(self, dict changes)

    @cython.locals(table=Table)
    cdef Table _merged(self, object changes)


@cython.locals(size=Py_ssize_t, name=bytes, value=bytes)
cpdef Py_ssize_t size_added_by(dict changes) except -1


@cython.locals(table=Table)
cpdef Table table_of(int type_, Tree tree, bint is_small)

cpdef Table large_table(int type_, Collection source)
cdef list _by_key(object changes)
cdef bytes _key_for(bytes name)
