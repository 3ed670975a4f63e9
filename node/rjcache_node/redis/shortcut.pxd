from rjcache_node.core.resp.parser cimport Parser
from rjcache_node.redis.wave cimport Wave


cdef class Shortcut:
    cpdef Py_ssize_t take(self, Parser parser, Wave wave, bytes prefix, Py_ssize_t most, object now)
