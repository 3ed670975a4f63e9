cimport cython

from rjcache_node.core.replication.unconfirmed cimport Backlog, Unconfirmed

cdef Py_ssize_t _BATCH_BYTES, _STUB, _POINTER, _ROW_SIZE
cdef object _REMOVED, _pack_row


@cython.final
cdef class Packer:
    cdef readonly dict bases
    cdef object _state, _entries, _peek, _changes
    cdef dict _large
    cdef Unconfirmed _unconfirmed
    cdef Backlog _backlog
    cdef list _since, _parts
    cdef Py_ssize_t _max_value, _room, _size
    cdef double _now

    cpdef begin(self, Backlog backlog, Py_ssize_t max_value, double now)

    @cython.locals(parts=list)
    cpdef bytes finish(self, bytes header, bytes head)

    @cython.locals(key=bytes, since=Py_ssize_t, expires=double)
    cpdef Py_ssize_t add_changed(
        self, list keys, Py_ssize_t start, Py_ssize_t stop, set lacking
    ) except -1

    @cython.locals(key=bytes, since=Py_ssize_t, at=Py_ssize_t, plain=dict)
    cpdef Py_ssize_t add_filled(self, list keys, Py_ssize_t stop) except -1

    @cython.locals(cell=Py_ssize_t, is_ours=bint)
    cdef Py_ssize_t _since_for(self, bytes key) except -1

    @cython.locals(epoch=Py_ssize_t, expires=double, payload=bytes, size=Py_ssize_t, is_new=bint)
    cdef object _find(self, bytes key, Py_ssize_t since)

    @cython.locals(size=Py_ssize_t)
    cdef _add_row(self, bytes key, object kind, bytes payload, object version, double ttl)


@cython.locals(kind=Py_ssize_t)
cdef bint _is_stub(object entry) except -1
