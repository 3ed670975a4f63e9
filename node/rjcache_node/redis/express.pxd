from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.fast_path.common cimport CommonCommands
from rjcache_node.core.fast_path.compiled cimport CompiledFastPath
from rjcache_node.core.fast_path.plain_messages cimport Span
from rjcache_node.core.resp.parser cimport Parser
from rjcache_node.redis.shortcut cimport Shortcut
from rjcache_node.redis.wave cimport Wave


cdef class Express(Shortcut):
    cdef CommonCommands _common
    cdef CompiledFastPath _fast_path
    cdef unsigned long long[::1] _calls

    cpdef Py_ssize_t take(self, Parser parser, Wave wave, bytes prefix, Py_ssize_t most, object now)
    cdef bint _is_in(self, Wave wave)
    cdef bint _pass_on(self, Wave wave, Command command, Span data, bint is_elsewhere, object now)
    cdef bint _add_values(self, Wave wave, object now)
    cdef void _flush(self, Wave wave)
