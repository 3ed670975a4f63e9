cimport cython

from rjcache_node.core.collections.collection cimport Collection
from rjcache_node.core.collections.rows cimport count_rows, end_of, reverse_rows, start_of
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.resp.replies cimport array_header, bulk

cdef int _NAMES, _VALUES, _MAP, _PAIRS, _SCORES, _SET
cdef unsigned char _STAR, _DOLLAR, _COMMA, _ZERO, _CR, _LF
cdef Py_ssize_t _MOST_FRAMING, _LONGEST_BY_BYTES


@cython.locals(pages=list)
cpdef bytes of_ranks(
    KeyState key, Collection collection, Py_ssize_t start, Py_ssize_t stop, int shape, bint backwards
)

cpdef bytes of_all(KeyState key, Collection collection, int shape)


@cython.locals(parts=list, size=Py_ssize_t, value=bytes, part=bytes)
cpdef bytes of_values(KeyState key, list values, bint are_scores)

cpdef bytes score_or_nil(KeyState key, bytes score)


@cython.locals(parts=list, size=Py_ssize_t, page=bytes, part=bytes)
cdef bytes _of_pages(
    KeyState key, list pages, Py_ssize_t count, Py_ssize_t name_start, int shape, bint backwards
)


@cython.locals(
    out=bytearray,
    written=cython.p_char,
    at=Py_ssize_t,
    used=Py_ssize_t,
    start=Py_ssize_t,
    middle=Py_ssize_t,
    end=Py_ssize_t,
)
cdef bytes _lines(bytes page, Py_ssize_t name_start, int shape)


@cython.locals(target=cython.p_uchar, end=Py_ssize_t, rest=Py_ssize_t, at=Py_ssize_t)
cdef Py_ssize_t _put_number(
    bytearray out, Py_ssize_t used, unsigned char mark, Py_ssize_t number
) except -1


@cython.locals(target=cython.p_uchar, source=cython.p_char, size=Py_ssize_t, at=Py_ssize_t)
cdef Py_ssize_t _put_line(
    bytearray out, Py_ssize_t used, bytes page, Py_ssize_t start, Py_ssize_t end
) except -1
