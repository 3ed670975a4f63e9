cimport cython

from rjcache_node.redis.parser cimport Parser

cdef Py_ssize_t _WAVE_COMMANDS, _WAVES_A_TURN, _SMALL, _MAX_KEY
cdef bytes _OK
cdef object _ASK_ALONE, _DECLINED, _FOR_EVER, _bulk, _now


@cython.final
cdef class _Pending:
    cdef object answer
    cdef object reply_to
    cdef bytes key
    cdef bytes nil


@cython.final
cdef class Pipeline:
    cdef Parser _parser
    cdef object _session, _cluster, _merged, _get_here, _put_here, _outlet, _write, _on_answer, _job
    cdef list _wave, _held
    cdef dict _by_key
    cdef Py_ssize_t _wave_size, _unanswered, _queued_size, _held_size
    cdef bint _awaits_turn, _is_counted, _is_trusted, _is_plain, _is_releasing
    cdef bytes _prefix, _nil
    cdef readonly unsigned long long commands
    cdef public bint is_peer_slow, is_watched
    cdef readonly bint has_ended

    @cython.locals(waves=Py_ssize_t, is_quiet=bint)
    cpdef run(self)

    @cython.locals(count=Py_ssize_t)
    cdef bint _start_wave(self)

    cdef list _next_command(self)

    @cython.locals(name=bytes, words=Py_ssize_t)
    cdef bint _start(self, list command, object now)

    cdef _follow_session(self)

    @cython.locals(pending=_Pending)
    cdef bint _get(self, bytes key, object now)

    cdef bint _put(self, bytes key, bytes value, object ttl, object now)
    cdef _add(self, bytes reply)
    cdef _Pending _await(self, bytes key, object answer, object reply_to)

    cpdef _answered(self, _Pending pending, object future)

    @cython.locals(before=Py_ssize_t, after=Py_ssize_t)
    cdef _keep_value(self, _Pending pending, Py_ssize_t size)

    @cython.locals(ready=list, size=Py_ssize_t, pending=_Pending)
    cdef _write_replies(self)

    @cython.locals(pending=_Pending)
    cdef bytes _reply_in(self, object place)
