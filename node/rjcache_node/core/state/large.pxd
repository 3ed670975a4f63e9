cimport cython

from rjcache_node.core.collections.collection cimport Collection

cdef Py_ssize_t _OVERHEAD, _STEP, _LEAST_FREED


@cython.final
cdef class LargeCollections:
    cdef readonly dict by_key
    cdef public object on_freed, on_replace
    cdef Py_ssize_t _enough_freed, _memory, _peak, _bytes_to_move

    @cython.locals(before=Py_ssize_t, memory=Py_ssize_t, charge=Py_ssize_t)
    cpdef bytes keep(self, bytes key, Collection collection)

    cpdef forget(self, bytes key)
