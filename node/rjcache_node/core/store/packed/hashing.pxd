from rjcache_node.core.store.packed.records cimport Bytes

cdef unsigned int murmur3(Bytes data, size_t size) noexcept
cdef unsigned long long siphash(
    Bytes data, size_t size, unsigned long long low, unsigned long long high
) noexcept
