cimport cython

from rjcache_node.core.replication.packing cimport Packer
from rjcache_node.core.replication.unconfirmed cimport Backlog, Shipment

cdef double _TIMEOUT, _TRUSTED_SHARE, _BYTES_A_SECOND, _BYTES_A_TICK
cdef Py_ssize_t _KEYS_A_MESSAGE
cdef object _pack_head, _unpack_receipt, _new_request, _REPLICATE


cdef class Stream(Backlog):
    cdef readonly object replica
    cdef public list to_fill, to_warm
    cdef readonly double down_since
    cdef readonly Py_ssize_t epoch
    cdef readonly bint is_making_room
    cdef object _shared, _state, _post, _now, _ring, _nonce, _home, _tenure, _awaited
    cdef bytes _header
    cdef Packer _packer
    cdef list _unsent_prefixes, _prefixes_sent_from, _filled_from
    cdef set _lacking
    cdef Shipment _sending, _shipped
    cdef Py_ssize_t _arrived, _ticks, _failures, _max_value
    cdef Py_ssize_t _sent_epoch, _prefix_count, _fill_count, _shipped_until
    cdef bint _is_busy, _has_ended, _is_in_touch, _is_probe
    cdef double _its_time, _receipt_at

    cpdef wake(self)
    cdef bint _has_work(self) noexcept

    @cython.locals(now=double, message=bytes)
    cdef _send_next(self)

    @cython.locals(keys=list)
    cdef _load(self)

    cdef double _its_time_at(self, double now) noexcept
    cdef _take_receipt(self, bytes receipt)

    @cython.locals(shipment=Shipment)
    cdef _take_off(self, object lacking)

    cdef _note_success(self)
