cimport cython

cdef Py_ssize_t _STRING_OVERHEAD, _MAX_IDLE_HEAP, _FEW_ARGUMENTS, _MAX_INPUTS


@cython.final
cdef class _LuaState:
    cdef readonly object _lua
    cdef object _memory_error, _start, _resume, _collect, _used
    cdef Py_ssize_t _heap

    @cython.locals(size=Py_ssize_t, word=bytes, inputs=list)
    cdef bytes run(
        self,
        object script,
        list keys,
        list arguments,
        object protocol,
        object seed,
        object tier,
        object call,
    )

    cdef tidy(self)

    @cython.locals(event=bytes, answer=bytes)
    cdef bytes _serve(self, tuple asked, object call)

    cdef _limit_heap(self, Py_ssize_t size)
    cdef _check_room(self, Py_ssize_t size)


@cython.final
cdef class Sandbox:
    cdef object _seed, _compiler
    cdef readonly _LuaState _state
    cdef readonly dict _scripts
    cdef Py_ssize_t _cached_bytes

    @cython.locals(state=_LuaState)
    cpdef bytes run(self, bytes source, list keys, list arguments, object protocol, object begin)

    cpdef _compiled(self, bytes source)
