cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.commands.table cimport look_up
from rjcache_node.core.resp.parser cimport Parser
from rjcache_node.redis.commands.planning cimport plan
from rjcache_node.redis.shortcut cimport Shortcut
from rjcache_node.redis.steps cimport InRun, OnKey, Values, are_steps
from rjcache_node.redis.totals cimport Total
from rjcache_node.redis.wave cimport Wave

cdef Py_ssize_t _WAVE_COMMANDS, _WAVES_A_TURN, _REFUSED_A_TURN, _SMALL, _FREE, _MAX_KEY


@cython.final
cdef class Pipeline:
    cdef Parser _parser
    cdef Wave _wave
    cdef object _session, _now, _turns, _outlet, _held, _steps
    cdef Shortcut _shortcut
    cdef unsigned long long[::1] _calls
    cdef Py_ssize_t _queued_size, _held_size, _refused
    cdef bint _awaits_turn, _is_counted, _is_trusted, _is_plain, _is_wave_whole
    cdef bytes _prefix, _refusal, _last_words
    cdef readonly unsigned long long commands
    cdef public bint is_peer_slow, is_watched
    cdef readonly bint has_ended

    cpdef receive(self, bytes data)
    cpdef bint has_backlog(self)
    cpdef bint has_overdraft(self)

    @cython.locals(wave=Wave, is_quiet=bint)
    cdef _run(self, Py_ssize_t waves)

    @cython.locals(wave=Wave, count=Py_ssize_t, taken=Py_ssize_t)
    cdef bint _start_wave(self)

    @cython.locals(wave=Wave, is_late=bint)
    cpdef _take_answer(self, bint may_wait)

    cdef bint _may_take_shortcut(self)

    @cython.locals(words=list)
    cdef _next_work(self)

    cdef _next_step(self)
    cdef bint _start(self, object work, object now)

    @cython.locals(command=Command, given=bytes, is_added=bint)
    cdef bint _start_command(self, list words, object now)

    cdef _count(self, Command command)

    @cython.locals(wave=Wave, on_key=OnKey, is_added=bint)
    cdef bint _start_step(self, object step, object now)

    cdef _follow_session(self)
