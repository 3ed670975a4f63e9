cimport cython

from rjcache_node.redis.parser cimport Parser

cdef Py_ssize_t _WAVE_COMMANDS, _WAVES_A_TURN, _REFUSED_A_TURN, _SMALL, _FREE, _LARGE, _MAX_KEY
cdef Py_ssize_t _MOST_GATHERED
cdef bytes _OK
cdef object _ASK_ALONE, _DECLINED, _FOR_EVER, _bulk, _now


@cython.final
cdef class _Pending:
    cdef object answer
    cdef object reply_to
    cdef bytes key
    cdef bytes nil
    cdef Py_ssize_t size


@cython.final
cdef class Pipeline:
    cdef Parser _parser
    cdef object _session, _cluster, _merged, _get_here, _put_here, _outlet, _write, _on_answer, _job
    cdef object _start_get, _on_large
    cdef list _wave, _held
    cdef dict _by_key
    cdef Py_ssize_t _wave_size, _unanswered, _queued_size, _held_size, _refused
    cdef bint _awaits_turn, _is_counted, _is_trusted, _is_plain, _is_releasing
    cdef bytes _prefix, _nil, _refusal
    cdef readonly unsigned long long commands
    cdef public bint is_peer_slow, is_watched
    cdef readonly bint has_ended

    cpdef run(self)

    @cython.locals(is_quiet=bint)
    cdef _run(self, Py_ssize_t waves)

    @cython.locals(count=Py_ssize_t, counted=cython.ulonglong)
    cdef bint _start_wave(self)

    cdef list _next_command(self)

    @cython.locals(name=bytes, words=Py_ssize_t)
    cdef bint _start(self, list command, object now)

    cdef _follow_session(self)

    @cython.locals(pending=_Pending)
    cdef bint _get(self, bytes key, object now)

    cdef bint _put(self, bytes key, bytes value, object ttl, object now)
    cdef bint _needs_no_claim(self, Py_ssize_t size)

    @cython.locals(pending=_Pending)
    cdef _Pending _add_large(self, bytes key, object answer)

    cdef _add(self, bytes reply)
    cdef _Pending _await(self, bytes key, object answer, object reply_to)

    cpdef _answered(self, _Pending pending, object future)

    cdef _go_on(self)

    @cython.locals(has_room=bint)
    cdef _keep_value(self, _Pending pending, Py_ssize_t size)

    @cython.locals(pending=_Pending)
    cdef _drop_values(self)

    @cython.locals(ready=list, size=Py_ssize_t, is_held_up=bint)
    cdef _write_replies(self)

    @cython.locals(pending=_Pending)
    cdef _write_large(self)

    cdef bint _is_pipelined(self)
    cdef _pack(self, _Pending pending)
    cdef _forget(self, Py_ssize_t written)

    @cython.locals(pending=_Pending)
    cdef bytes _reply_in(self, object place)
