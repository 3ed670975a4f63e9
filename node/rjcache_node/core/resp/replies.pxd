cimport cython

cdef tuple _BULK_HEADERS, _ARRAY_HEADERS, _COUNTS
cdef unsigned char _MINUS, _DIGIT_ZERO, _CR

cpdef bytes count_reply(Py_ssize_t count)
cpdef bytes bulk(bytes value)
cpdef bytes bulk_header(Py_ssize_t size)
cpdef bytes array_header(Py_ssize_t length)


@cython.locals(
    parts=list,
    start=Py_ssize_t,
    at=Py_ssize_t,
    missing=Py_ssize_t,
    count=Py_ssize_t,
    kind=cython.uchar,
)
cpdef list split(bytes replies)
