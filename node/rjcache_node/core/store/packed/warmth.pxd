cimport cython

from rjcache_node.core.store.packed.contents cimport Contents
from rjcache_node.core.store.packed.log cimport Location


@cython.final
cdef class ColdSearch:
    cdef Contents _contents
    cdef unsigned int _table
    cdef unsigned int _slot

    cdef Location coldest_of_few(self, bint takes_pointers, double now)


cdef unsigned int warmth_at(Contents contents, Location location, double now) noexcept
cdef unsigned int uses_for(unsigned int warmth) noexcept
cdef unsigned int queue_for(unsigned int warmth) noexcept
cdef unsigned int rounded(unsigned int warmth) noexcept
