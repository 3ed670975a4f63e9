cimport cython

from rjcache_node.core.fast_path.compiled cimport CompiledFastPath
from rjcache_node.core.store.packed.records cimport Record


@cython.final
cdef class OneKey:
    cdef CompiledFastPath _fast_path
    cdef object _keep_large

    cdef bint find_live(self, bint may_write, double now)
    cdef bint has_room_for(self, size_t value_size)
    cdef void remove(self)
    cdef bint _is_live(self, Record record, double now)
