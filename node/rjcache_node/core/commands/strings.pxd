cimport cython

from rjcache_node.core.commands.arguments cimport Unit, expiry, integer, option
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.resp.replies cimport bulk
from rjcache_node.core.values.integers cimport fits_64_bits

cdef bytes _OK, _ZERO, _ONE
cdef double _NEVER
cdef tuple _IF_ABSENT, _IF_PRESENT
cdef int _NX, _XX, _GET, _KEEPTTL, _PERSIST, _EX, _PX, _EXAT, _PXAT
cdef int _CONDITIONS, _TIMES, _EXPIRIES
cdef dict _UNITS, _OPTIONS


@cython.final
cdef class _Options:
    cdef int given
    cdef bytes time


cpdef bytes get(KeyState key, list words)


@cython.locals(options=_Options, given=int, expires=double, is_stored=bint)
cpdef bytes set_(KeyState key, list words)

cpdef bytes mset(KeyState key, list words)
cpdef bytes setex(KeyState key, list words)
cpdef bytes psetex(KeyState key, list words)
cpdef bytes setnx(KeyState key, list words)
cpdef bytes getset(KeyState key, list words)
cpdef bytes getdel(KeyState key, list words)


@cython.locals(options=_Options)
cpdef bytes getex(KeyState key, list words)

cpdef bytes incr(KeyState key, list words)
cpdef bytes decr(KeyState key, list words)
cdef bytes _add(KeyState key, object delta)
cdef bytes _set_for(KeyState key, list words, Unit unit)
cdef bytes _bulk_or_nil(KeyState key, bytes value)


@cython.locals(options=_Options, bit=int, rivals=int)
cdef _Options _options(list words, Py_ssize_t at, int allowed)

cdef double _expiry_in(_Options options, KeyState key, bytes name) except? -1
