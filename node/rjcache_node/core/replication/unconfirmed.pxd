cimport cython

cdef Py_ssize_t _OVERHEAD, _PREFIXES_COMPARED, _COPY_MARK


cdef class Backlog
cdef class Unconfirmed


cdef class Hold:
    cdef readonly list shipments
    cdef Py_ssize_t _awaited

    @cython.locals(shipment=Shipment)
    cpdef begin(self, list shipments)

    cpdef count_off(self)

    @cython.locals(shipment=Shipment, at=Py_ssize_t)
    cpdef list doubts(self)

    cpdef end(self)


@cython.final
cdef class Shipment:
    cdef readonly Backlog backlog
    cdef public list keys
    cdef public list holds
    cdef public bint is_confirmed

    @cython.locals(hold=Hold, holds=list)
    cpdef end_holds(self)


cdef class Backlog:
    cdef dict _by_key
    cdef Unconfirmed _unconfirmed
    cdef public Shipment gathering
    cdef public dict prefixes
    cdef public Py_ssize_t size
    cdef public bint is_down

    cpdef wake(self)

    @cython.locals(shipment=Shipment)
    cpdef add(self, bytes key)

    cpdef confirm(self, Shipment shipment)
    cpdef forget(self, list keys, Shipment shipment)
    cdef Shipment _open(self)


cdef class Unconfirmed:
    cdef object _is_present, _home_cell
    cdef public bint is_on
    cdef public list by_cell
    cdef readonly dict by_key
    cdef readonly set clearing
    cdef public Py_ssize_t held_bytes, writes_in_doubt

    @cython.locals(backlog=Backlog)
    cpdef note(self, bytes key)

    cpdef Backlog backlog_for(self, bytes key)
    cpdef Py_ssize_t cell_of(self, bytes key) except -1

    @cython.locals(backlog=Backlog)
    cpdef bint refuses_writes(self, Py_ssize_t cell) except -1

    cpdef bint is_empty(self) noexcept

    @cython.locals(backlog=Backlog, shipment=Shipment, deletion=Shipment)
    cpdef Shipment awaited_by(self, bytes key)

    cpdef list awaited_by_all(self, object keys)
