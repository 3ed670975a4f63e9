cimport cython

cdef tuple _BULK_HEADERS, _ARRAY_HEADERS

cpdef bytes bulk(bytes value)
cpdef bytes bulk_header(Py_ssize_t size)
cpdef bytes array_header(Py_ssize_t length)


@cython.locals(
    parts=list,
    start=Py_ssize_t,
    at=Py_ssize_t,
    line_end=Py_ssize_t,
    missing=Py_ssize_t,
    count=Py_ssize_t,
    kind=cython.uchar,
)
cpdef list split(bytes replies)
