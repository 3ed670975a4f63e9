# cython: annotation_typing=False
"""Commands on lists. This is compiled where there is a compiler."""

from rjcache._core.limits import INT64
from rjcache.v1.node_pb2 import COLLECTION_LIST
from rjcache_node.core.collections.sequence import Sequence
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import (
    MOST_MEMBERS,
    SYNTAX_ERROR,
    Words,
    check_member_count,
    integer,
    option,
    positive,
    span,
    wrong_arity,
)
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.members import of_ranks
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal, bulk, count_reply

# The header makes C variables of these.
_LIST, _NAMES, _OK = COLLECTION_LIST, members.NAMES, replies.OK
_RANK_IS_ZERO = (
    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... "
    "or use negative to start from the end of the list"
)


def push(on_left: bool, must_exist: bool, key: KeyState, words: Words) -> bytes:
    old: Sequence = key.collection(_LIST)
    if must_exist and not key.is_present:
        return replies.ZERO
    elements, at = words[2:], 0 if on_left else old.tree.count
    if on_left:
        elements.reverse()
    key.update(old.spliced(at, at, elements))
    return count_reply(old.tree.count + len(elements))


def pop(on_left: bool, key: KeyState, words: Words) -> bytes:
    if len(words) > 3:
        raise wrong_arity("lpop" if on_left else "rpop")
    has_count = len(words) == 3
    wanted = positive(words[2]) if has_count else 1
    old: Sequence = key.collection(_LIST)
    if not key.is_present:
        return replies.NIL_ARRAY[key.protocol] if has_count else key.nil
    count = min(wanted, old.tree.count)
    start = 0 if on_left else old.tree.count - count
    if has_count:
        reply = of_ranks(key, old, start, start + count, _NAMES, not on_left)
    else:
        reply = bulk(old.get(start))
    if count:
        key.update(old.spliced(start, start + count, []))
    return reply


def lindex(key: KeyState, words: Words) -> bytes:
    elements: Sequence = key.read_collection(_LIST)
    index = _index(elements, words[2]) if key.is_present else -1
    return key.nil if index < 0 else bulk(elements.get(index))


def lset(key: KeyState, words: Words) -> bytes:
    old: Sequence = key.collection(_LIST)
    if not key.is_present:
        raise Refusal("no such key")
    if (index := _index(old, words[2])) < 0:
        raise Refusal("index out of range")
    key.update(old.spliced(index, index + 1, [words[3]]))
    return _OK


def lrange(key: KeyState, words: Words) -> bytes:
    first, last = integer(words[2]), integer(words[3])
    elements: Sequence = key.read_collection(_LIST)
    start, stop = span(first, last, elements.tree.count)
    return of_ranks(key, elements, start, stop, _NAMES, False)


def ltrim(key: KeyState, words: Words) -> bytes:
    first, last = integer(words[2]), integer(words[3])
    old: Sequence = key.collection(_LIST)
    start, stop = span(first, last, old.tree.count)
    new = old.spliced(stop, old.tree.count, []) if stop < old.tree.count else old
    new = new.spliced(0, start, []) if start else new
    if new is not old:
        key.update(new)
    return _OK


def linsert(key: KeyState, words: Words) -> bytes:
    if (side := option(words[2])) not in (b"BEFORE", b"AFTER"):
        raise Refusal(SYNTAX_ERROR)
    old: Sequence = key.collection(_LIST)
    if not (pivots := old.indexes_of(words[3], 0, old.tree.count, 1, False)):
        return replies.integer(-1 if key.is_present else 0)
    at = pivots[0] + (side == b"AFTER")
    key.update(old.spliced(at, at, [words[4]]))
    return count_reply(old.tree.count + 1)


def lrem(key: KeyState, words: Words) -> bytes:
    count, element = integer(words[2]), words[3]
    old: Sequence = key.collection(_LIST)
    total = old.tree.count
    new = old.without(element, min(abs(count) or total, total), count < 0)
    if new.tree.count < total:
        key.update(new)
    return count_reply(total - new.tree.count)


def lpos(key: KeyState, words: Words) -> bytes:
    rank, count, longest = _lpos_options(words[3:])
    elements: Sequence = key.read_collection(_LIST)
    total = elements.tree.count
    searched, skipped = min(longest or total, total), abs(rank) - 1
    start = total - searched if rank < 0 else 0
    most = min(skipped + (1 if count is None else count or total), MOST_MEMBERS + 1)
    matches = elements.indexes_of(words[2], start, start + searched, most, rank < 0)
    check_member_count(len(matches), "match")
    found = matches[skipped:]
    if count is None:
        return count_reply(found[0]) if found else key.nil
    return replies.array([count_reply(index) for index in found])


def _lpos_options(given: Words) -> tuple[int, int | None, int]:
    """RANK, COUNT and MAXLEN."""
    rank, count, longest = 1, None, 0
    for at in range(0, len(given), 2):
        name = option(given[at]) if at + 1 < len(given) else b""
        if name == b"RANK":
            if not (rank := integer(given[at + 1])):
                raise Refusal(_RANK_IS_ZERO)
        elif name == b"COUNT":
            count = positive(given[at + 1], "COUNT can't be negative")
        elif name == b"MAXLEN":
            longest = positive(given[at + 1], "MAXLEN can't be negative")
        else:
            raise Refusal(SYNTAX_ERROR)
    if rank == INT64[0]:
        # Redis cannot negate this one, and so starts at the last match and heeds no count.
        return -1, count and 0, longest
    return rank, count, longest


def _index(elements: Sequence, argument: bytes) -> int:
    """From the front, or -1 if it is out of range."""
    index, count = integer(argument), elements.tree.count
    return (index + count if index < 0 else index) if -count <= index < count else -1
