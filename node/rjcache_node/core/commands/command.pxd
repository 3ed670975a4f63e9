cimport cython

from rjcache_node.core.commands.key_state cimport KeyState


@cython.final
cdef class Command:
    cdef readonly bytes name
    cdef readonly object scope, function
    cdef readonly Py_ssize_t arity, first_key, last_key, key_step
    cdef readonly bint writes, is_slow, needs_runs, returns_value
    cdef public Py_ssize_t number
    cdef public str group

    cpdef bint takes(self, Py_ssize_t count)
    cpdef bint has_one_key(self, Py_ssize_t count)
    cpdef list keys_in(self, list words)
    cpdef bytes apply(self, KeyState key, list words)
