cimport cython

from rjcache_node.core.resp.replies cimport bulk
from rjcache_node.redis.keeping cimport Keeping
from rjcache_node.redis.mget cimport Mget
from rjcache_node.redis.run cimport Listener, Run
from rjcache_node.redis.steps cimport InRun
from rjcache_node.redis.totals cimport Total

cdef Py_ssize_t _SMALL, _FREE, _LARGE, _MOST_GATHERED
cdef object _ASK_ALONE


cdef class ReplyQueue(Listener):
    cdef object _cluster, _outlet, _write, _on_answer
    cdef list places
    cdef dict by_key
    cdef set mget_keys
    cdef Keeping keeping
    cdef Py_ssize_t size, _size_at_last_news, unanswered
    cdef bint has_job, is_muted, _expects_large, _rereads_mgets

    cdef add(self, bytes reply)

    @cython.locals(size=Py_ssize_t)
    cpdef hear(self, Run run)

    @cython.locals(ready=list, size=Py_ssize_t, reply=bytes)
    cdef write_replies(self)

    cdef spare_room(self)

    @cython.locals(run=Run, mget=Mget)
    cdef _drop_values(self)

    cdef _drop_replies(self, Run run)
    cdef _note_freed(self, Py_ssize_t size)
    cdef bint _needs_no_claim(self, Py_ssize_t size)
    cdef bint _may_keep(self, Py_ssize_t size)

    @cython.locals(run=Run, step=InRun)
    cdef bytes _reply_at(self, Py_ssize_t at)

    @cython.locals(reply=bytes, before=Py_ssize_t)
    cdef bytes _take_reply(self, Run run, Total total)

    cdef bytes _value_in(self, Run run)

    @cython.locals(parts=list, size=Py_ssize_t, at=Py_ssize_t, run=Run, reply=bytes, has_room=bint)
    cdef bytes _take_values(self, Mget mget, bint is_next)

    cdef _read_again(self, Mget mget)
    cdef _forget(self, Py_ssize_t written)
