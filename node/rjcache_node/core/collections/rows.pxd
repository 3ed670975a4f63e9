cimport cython

cdef Py_ssize_t _LONG, _COMPARED_IN_PLACE
cdef tuple _SHORT_LENGTHS

cpdef bytes pack_row(bytes key, bytes value)


@cython.locals(data=cython.p_char)
cpdef bytes piece(bytes page, Py_ssize_t start, Py_ssize_t end)

cpdef bytes replace(bytes page, Py_ssize_t start, Py_ssize_t end, bytes new)


@cython.locals(size=Py_ssize_t)
cpdef Py_ssize_t start_of(bytes page, Py_ssize_t at) except -1


@cython.locals(size=Py_ssize_t)
cpdef Py_ssize_t end_of(bytes page, Py_ssize_t at) except -1

cpdef Py_ssize_t next_row(bytes page, Py_ssize_t at) except -1
cpdef bytes key_at(bytes page, Py_ssize_t at)
cpdef bytes value_at(bytes page, Py_ssize_t at)


@cython.locals(_=Py_ssize_t)
cpdef Py_ssize_t skip(bytes page, Py_ssize_t at, Py_ssize_t count) except -1


@cython.locals(at=Py_ssize_t, count=Py_ssize_t)
cpdef Py_ssize_t count_rows(bytes page, Py_ssize_t end) except -1


@cython.locals(start=Py_ssize_t, end=Py_ssize_t)
cpdef Py_ssize_t find(bytes page, Py_ssize_t at, bytes name, Py_ssize_t name_start) except -1


@cython.locals(at=Py_ssize_t)
cpdef bytes value_of(bytes page, bytes name, Py_ssize_t name_start)


@cython.locals(
    start=Py_ssize_t, size=Py_ssize_t, common=Py_ssize_t, index=Py_ssize_t, ours=int, theirs=int
)
cpdef Py_ssize_t compare(bytes page, Py_ssize_t at, bytes key) except? -2

cpdef Py_ssize_t seek(bytes page, Py_ssize_t at, bytes key) except -1


@cython.locals(parts=list, kept=Py_ssize_t, index=Py_ssize_t, at=Py_ssize_t, key=bytes, value=bytes)
cpdef bytes merge_rows(bytes page, list changes, Py_ssize_t low, Py_ssize_t high)


@cython.locals(at=Py_ssize_t)
cpdef list unpack_rows(bytes page, Py_ssize_t name_start)


@cython.locals(at=Py_ssize_t, end=Py_ssize_t)
cpdef bytes reverse_rows(bytes page)


@cython.locals(even=Py_ssize_t, start=Py_ssize_t, at=Py_ssize_t, end=Py_ssize_t)
cpdef list cut(bytes page, Py_ssize_t most)

cdef Py_ssize_t _end_of_long(bytes page, Py_ssize_t at) except -1
cdef bytes _length(Py_ssize_t size)
