cimport cython
from libc.stdint cimport int64_t

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.fast_path.compiled cimport CompiledFastPath
from rjcache_node.core.fast_path.one_key cimport OneKey
from rjcache_node.core.fast_path.plain_messages cimport Span
from rjcache_node.core.fast_path.resp cimport Output, Scanned

cdef enum:
    # Bytes for the keys of one command, each with its namespace.
    KEY_SPACE = 65536
    # A larger one may need room in the node's budget for replies.
    LARGEST_VALUE = 8192
    LARGEST_REPLY = 131072

# Where a command's keys are, as the fast path sees it.
cdef enum Place:
    HERE
    # The first one's cell is another node's.
    ELSEWHERE
    UNCLEAR


@cython.final
cdef class CommonCommands:
    cdef CompiledFastPath _fast_path
    cdef OneKey _key
    cdef Scanned scanned
    cdef Output output
    cdef int _kind
    cdef list _rows
    cdef unsigned long long _names[32]
    cdef unsigned char _keys[KEY_SPACE]
    cdef unsigned char _value[LARGEST_VALUE]

    cdef Command recognise(self, Span data)
    cdef bint name_keys(self, Span prefix) noexcept
    cdef bint is_get(self) noexcept
    cdef bint is_mget(self) noexcept
    cdef bint asks_for_old_value(self) noexcept
    cdef Place locate(self, double now) except? UNCLEAR
    cdef bint apply(self, int protocol, double now)
    cdef bint get(self, int protocol, double now)
    cdef bint _get(self, int protocol, bint is_array, double now)
    cdef bint _apply_to_found(self, int protocol, double now)
    cdef bint _set(self, int protocol, double now)
    cdef bint _store(self, Span value, double expires, double now)
    cdef bint _add(self, int64_t delta, double now)
    cdef bint _expire(self, double expires, double now)
