cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.fast_path.runs cimport FastRuns
from rjcache_node.core.resp.replies cimport array_header, bulk
from rjcache_node.redis.forwarding cimport Forwarder
from rjcache_node.redis.run cimport Run
from rjcache_node.redis.steps cimport InRun
from rjcache_node.redis.totals cimport Total
from rjcache_node.sharing.gets cimport SharedGets

cdef Py_ssize_t _SMALL, _FREE, _LARGE, _MOST_GATHERED
cdef object _ASK_ALONE, _DECLINED
cdef Command _GET, _GETEX
cdef list _A_GET


@cython.final
cdef class _Header:
    cdef Py_ssize_t count


@cython.final
cdef class Wave:
    cdef object _cluster, _get_here, _on_large, _outlet, _write, _on_answer, _on_run_answered
    cdef FastRuns _fast_runs
    cdef Forwarder _forwarder
    cdef SharedGets _gets
    cdef list places, _unsent
    cdef dict _by_key
    cdef Py_ssize_t size, kept, unanswered
    cdef bint has_job, is_muted
    cdef int protocol
    cdef bytes _nil

    cdef speak(self, int protocol)
    cdef add(self, bytes reply)

    @cython.locals(reply=bytes)
    cdef bint add_command(self, bytes key, Command command, list words, Total total, object now)

    @cython.locals(run=Run, found=list)
    cdef bint add_from_run(self, InRun step, object now)

    @cython.locals(first=Py_ssize_t)
    cdef bint add_values(self, list parts, object now)

    @cython.locals(run=Run)
    cdef send(self)

    @cython.locals(ready=list, size=Py_ssize_t, reply=bytes)
    cdef write_replies(self)

    @cython.locals(run=Run)
    cdef spare_room(self)

    @cython.locals(run=Run)
    cdef bint _add_get(self, bytes key, object now)

    cdef _add_value(self, bytes key, bytes value)

    @cython.locals(run=Run)
    cdef Run _add_large(self, bytes key, object got)

    @cython.locals(run=Run)
    cdef bint _may_read(self, object part)

    @cython.locals(run=Run)
    cdef bint _join(self, bytes key, Command command, list words, Total total)

    cdef bint _needs_no_claim(self, Py_ssize_t size)
    cdef _keep(self, Py_ssize_t size)
    cdef _count_answer(self, Run run)

    @cython.locals(has_room=bint)
    cdef _keep_value(self, Run run, Py_ssize_t size)

    @cython.locals(run=Run, step=InRun)
    cdef bytes _reply_at(self, Py_ssize_t at)

    @cython.locals(reply=bytes)
    cdef bytes _take_reply(self, Run run, Total total)

    cdef bytes _value_in(self, Run run)

    @cython.locals(end=Py_ssize_t)
    cdef bytes _begin_values(self, Py_ssize_t at, _Header header)

    @cython.locals(run=Run)
    cdef bytes _failure_in(self, object place)

    cdef _forget(self, Py_ssize_t written)
