cimport rjcache_node.sharing.c_time as time

cdef int _CLOCK

cpdef double now() except? -1
