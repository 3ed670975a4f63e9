cimport cython

from rjcache_node.core.fast_path.common cimport CommonCommands
from rjcache_node.core.fast_path.compiled cimport CompiledFastPath
from rjcache_node.core.fast_path.plain_messages cimport MOST_KEYS, Span
from rjcache_node.core.fast_path.runs cimport FastRuns


@cython.final
cdef class RunRequests:
    cdef CompiledFastPath _fast_path
    cdef FastRuns _fast_runs
    cdef CommonCommands _common
    cdef Span _keys[MOST_KEYS]
    cdef Span _runs[MOST_KEYS]
    cdef unsigned char _marks[MOST_KEYS]
    cdef bint _has_time, _was_a_get

    cdef bint _answer(self, Span key, Span run, bint may_write, double now)
    cdef size_t _answer_common(self, Span key, Span run, bint may_write, double now)
