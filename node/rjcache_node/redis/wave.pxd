cimport cython

from rjcache_node.core.commands.command cimport Command
from rjcache_node.core.fast_path.runs cimport FastRuns
from rjcache_node.core.resp.replies cimport bulk
from rjcache_node.redis.forwarding cimport Forwarder
from rjcache_node.redis.mget cimport Mget
from rjcache_node.redis.reply_queue cimport ReplyQueue
from rjcache_node.redis.run cimport Run
from rjcache_node.redis.steps cimport InRun
from rjcache_node.redis.totals cimport Total

cdef Py_ssize_t _SMALL, _FREE, _MOST_GATHERED
cdef object _ASK_ALONE, _DECLINED
cdef Command _GET, _GETEX
cdef bytes _A_GET


@cython.final
cdef class Wave(ReplyQueue):
    cdef object _get_here, _on_large
    cdef FastRuns _fast_runs
    cdef Forwarder _forwarder
    cdef list _unsent
    cdef int protocol
    cdef bytes _nil

    cdef speak(self, int protocol)

    @cython.locals(reply=bytes)
    cdef bint add_command(self, bytes key, Command command, list words, Total total, object now)

    @cython.locals(run=Run)
    cdef bint add_get(self, bytes key, object now)

    cdef bint join_get(self, bytes key, Py_ssize_t cell)

    @cython.locals(run=Run, is_new=bint, before=Py_ssize_t)
    cdef bint join(self, bytes key, Py_ssize_t cell, Command command, object sent, Total total)

    @cython.locals(run=Run)
    cdef bint add_from_run(self, InRun step, object now)

    cdef bint add_values(self, list keys, object now)

    @cython.locals(run=Run)
    cdef bint may_read_all(self, list keys)

    cdef bint has_room(self)

    @cython.locals(mget=Mget)
    cdef make_mget(self, list keys, Py_ssize_t first)

    cdef bint is_in_mget(self, bytes key)

    @cython.locals(run=Run)
    cdef send(self)

    cdef bint _reserve(self)

    @cython.locals(found=list)
    cdef _start(self, Run run, object now)

    cdef _add_value(self, bytes key, bytes value)

    @cython.locals(run=Run)
    cdef Run _add_large(self, bytes key, object got)

    cdef bint _may_share(self, Run run)
