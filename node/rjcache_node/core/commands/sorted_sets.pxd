cimport cython

from rjcache_node.core.collections.sorted_set cimport SortedSet
from rjcache_node.core.collections.table cimport size_added_by
from rjcache_node.core.commands.arguments cimport option
from rjcache_node.core.commands.key_state cimport KeyState
from rjcache_node.core.commands.members cimport of_ranks, of_values, score_or_nil
from rjcache_node.core.resp.replies cimport count_reply
from rjcache_node.core.values.doubles cimport parse_double, spell_double

cdef int _SORTED_SET
cdef int _NX, _XX, _GT, _LT, _CH, _INCR
cdef dict _OPTIONS

cpdef bytes zadd(KeyState key, list words)
cpdef bytes zincrby(KeyState key, list words)


@cython.locals(sorted_set=SortedSet)
cpdef bytes zscore(KeyState key, list words)


@cython.locals(
    first=Py_ssize_t,
    at=Py_ssize_t,
    changed=Py_ssize_t,
    bit=int,
    scores=list,
    score=double,
    was=double,
    old=SortedSet,
    new=SortedSet,
    changes=dict,
    member=bytes,
    before=bytes,
    spelt=bytes,
    kept=bytes,
)
cdef bytes _add(KeyState key, list words, int options)

cdef _check(int options, Py_ssize_t word_count)
cdef _score(bytes argument)
