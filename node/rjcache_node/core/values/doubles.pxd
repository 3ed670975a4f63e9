cimport cython

cdef unsigned char _POINT, _DIGIT_ZERO
cdef Py_ssize_t _LONGEST_PLAIN
cdef double _EXACT_BELOW

cpdef parse_double(bytes text, bint may_be_out_of_range=*)
cpdef bytes spell_double(double number)


@cython.locals(points=Py_ssize_t, byte=cython.uchar)
cdef bint _is_plain(bytes text)
