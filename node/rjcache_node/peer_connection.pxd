cimport cython

from rjcache_node.sharing.clock cimport now

cdef unsigned long long _FIRST_ID
cdef int _ID_SIZE, _LENGTH_SIZE, _RECEIPT_SIZE
cdef bytes _RECEIPT_START
cdef double _TRUSTED_IDLE
cdef object _parse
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

    @cython.locals(size=Py_ssize_t, at=int)
    cpdef bint is_whole_reply(self, bytes data) except -1

    @cython.locals(start=int, at=int, id_=cython.ulonglong)
    cpdef take_frame(self, bytes data)

    cpdef take(self, object id_, object reply)


@cython.locals(is_fresh=bint, posted=Posted)
cpdef post(object network, object member, object request, object on_reply)
