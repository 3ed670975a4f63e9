cimport cython

from rjcache_node.sharing.clock cimport now

cdef unsigned long long _FIRST_ID
cdef int _ID_SIZE
cdef unsigned char _ID_TAG


@cython.final
cdef class Posted:
    cdef object _connection, _write, _loop
    cdef readonly dict waiting
    cdef unsigned long long _last_id
    cdef object _timer
    cdef double _timer_at

    @cython.locals(id_field=bytearray, at=int, message=bytes, began=double, timeout=double)
    cpdef send(self, object request, object on_reply)
