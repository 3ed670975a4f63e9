cimport cython

from rjcache_node.core.fast_path.compiled cimport CompiledFastPath
from rjcache_node.servers.socket_writer cimport SocketWriter


@cython.final
cdef class Receiver:
    cdef public bint is_clear
    cdef public Py_ssize_t held
    cdef public object send_later, on_held_reply
    cdef CompiledFastPath _fast_path
    cdef int _clock
    cdef SocketWriter _writer
    cdef object _room
    cdef object _on_large
    cdef object _now
    cdef object _in_general
    cdef object _send_large
    cdef object _on_timed

    cpdef void write(self, object data)
    cdef void _write_small(self, bytes data)
    cdef bint _has_room_for(self, Py_ssize_t size)
    cdef double _time(self)
