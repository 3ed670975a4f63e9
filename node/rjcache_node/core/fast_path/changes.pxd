cimport cython

from rjcache_node.core.fast_path.compiled cimport CompiledFastPath
from rjcache_node.core.fast_path.plain_messages cimport Span

# As in `replication/wire.py`, on a little-endian machine.
cdef packed struct Head:
    unsigned long long nonce
    unsigned long long home
    unsigned long long sequence
    double time

cdef packed struct Row:
    unsigned long long version
    double ttl
    unsigned int size
    unsigned short key_size
    unsigned char kind

cdef packed struct Receipt:
    double time
    unsigned long long tenure
    unsigned char is_making_room


@cython.final
cdef class UsualChanges:
    cdef CompiledFastPath _fast_path
    cdef object _replica
    cdef unsigned char _reply[32]

    cdef void _apply(self, object entries, object home, Span rows, double time, double now)
    cdef bytes _receipt(self, double now, bint framed)
