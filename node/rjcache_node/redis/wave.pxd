cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.fast_path.runs cimport FastRuns
from rjcache_node.core.resp.replies cimport array_header, bulk
from rjcache_node.redis.forwarding cimport Forwarder
from rjcache_node.redis.run cimport Listener, Run
from rjcache_node.redis.steps cimport InRun
from rjcache_node.redis.totals cimport Total

cdef Py_ssize_t _SMALL, _FREE, _LARGE, _MOST_GATHERED
cdef object _ASK_ALONE, _DECLINED
cdef Command _GET, _GETEX
cdef bytes _A_GET


@cython.final
cdef class _Header:
    cdef readonly Py_ssize_t count


cdef class Wave(Listener):
    cdef object _cluster, _get_here, _on_large, _outlet, _write, _on_answer
    cdef FastRuns _fast_runs
    cdef Forwarder _forwarder
    cdef list places, _unsent
    cdef dict by_key
    cdef Py_ssize_t size, _size_at_last_news, kept, unanswered
    cdef bint has_job, is_muted, _expects_large
    cdef int protocol
    cdef bytes _nil

    cdef speak(self, int protocol)
    cdef add(self, bytes reply)

    @cython.locals(reply=bytes)
    cdef bint add_command(self, bytes key, Command command, list words, Total total, object now)

    @cython.locals(run=Run)
    cdef bint add_from_run(self, InRun step, object now)

    @cython.locals(found=list)
    cdef _start(self, Run run, object now)

    cdef bint add_values(self, list keys, object now)
    cdef bint begin_values(self, list keys)
    cdef bint join_get(self, bytes key, Py_ssize_t cell)

    @cython.locals(run=Run)
    cdef send(self)

    @cython.locals(ready=list, size=Py_ssize_t, reply=bytes)
    cdef write_replies(self)

    cdef spare_room(self)

    @cython.locals(run=Run)
    cdef _drop_values(self)

    @cython.locals(run=Run)
    cdef bint add_get(self, bytes key, object now)

    cdef _add_value(self, bytes key, bytes value)

    @cython.locals(run=Run)
    cdef Run _add_large(self, bytes key, object got)

    @cython.locals(run=Run)
    cdef bint _may_read(self, bytes key)

    @cython.locals(run=Run, before=Py_ssize_t)
    cdef bint join(self, bytes key, Py_ssize_t cell, Command command, object sent, Total total)

    cdef bint _needs_no_claim(self, Py_ssize_t size)
    cdef _keep(self, Py_ssize_t size)
    cpdef hear(self, Run run)

    @cython.locals(has_room=bint)
    cdef _keep_value(self, Run run, Py_ssize_t size)

    @cython.locals(run=Run, step=InRun)
    cdef bytes _reply_at(self, Py_ssize_t at)

    @cython.locals(reply=bytes, before=Py_ssize_t)
    cdef bytes _take_reply(self, Run run, Total total)

    cdef bytes _value_in(self, Run run)

    @cython.locals(values=list, size=Py_ssize_t, index=Py_ssize_t, run=Run)
    cdef bytes _take_values(self, Py_ssize_t at, Py_ssize_t count)

    cdef _forget(self, Py_ssize_t written)
