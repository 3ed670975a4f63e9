"""Commands on a range of a sorted set: by rank, by score, or by the members' own order."""

from collections.abc import Callable
from typing import NamedTuple

from rjcache.v1.node_pb2 import COLLECTION_SORTED_SET
from rjcache_node.core.collections.sorted_set import SortedSet
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import SYNTAX_ERROR, Words, integer, option, span
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.sorted_sets import remove_ranks
from rjcache_node.core.resp.replies import Refusal, count_reply
from rjcache_node.core.values.doubles import parse_loosely

# Given a sorted set, the ranks in a range, as a slice's start and stop.
Ranks = Callable[[SortedSet], tuple[int, int]]
# It reads a range's two ends, the lower first.
By = Callable[[bytes, bytes], Ranks]


def by_rank(low: bytes, high: bytes) -> Ranks:
    first, last = integer(low), integer(high)
    return lambda sorted_set: span(first, last, sorted_set.tree.count)


def by_score(low: bytes, high: bytes) -> Ranks:
    (least, omits_least), (most, omits_most) = _score_end(low), _score_end(high)
    return lambda sorted_set: (
        sorted_set.count_below(least, omits_least),
        sorted_set.count_below(most, not omits_most),
    )


def by_lex(low: bytes, high: bytes) -> Ranks:
    for end in (low, high):
        if end[:1] not in (b"(", b"[") and end[:2].rstrip(b"\0") not in (b"-", b"+"):
            raise Refusal("min or max not valid string range item")
    return lambda sorted_set: (_lex_rank(sorted_set, low, b"("), _lex_rank(sorted_set, high, b"["))


_BY_OPTION: dict[bytes, By] = {b"BYSCORE": by_score, b"BYLEX": by_lex}


class _Query(NamedTuple):
    by: By
    backwards: bool
    with_scores: bool
    # LIMIT's two numbers. A negative limit is none.
    offset: int
    limit: int


def zrange(by: By | None, backwards: bool | None, key: KeyState, words: Words) -> bytes:
    """ZRANGE's options may set what is None. Its older forms have both in their names."""
    query = _query(by, backwards, words[4:])
    is_swapped = query.backwards and query.by is not by_rank
    ranks = query.by(words[3], words[2]) if is_swapped else query.by(words[2], words[3])
    sorted_set: SortedSet = key.read_collection(COLLECTION_SORTED_SET)
    start, stop = ranks(sorted_set)
    if query.by is not by_rank:
        start, stop = _limited(query, start, stop)
    elif query.backwards:
        start, stop = sorted_set.tree.count - stop, sorted_set.tree.count - start
    shape = members.SCORES if query.with_scores else members.NAMES
    return members.of_ranks(key, sorted_set, start, stop, shape, query.backwards)


def zcount(by: By, key: KeyState, words: Words) -> bytes:
    ranks = by(words[2], words[3])
    start, stop = ranks(key.read_collection(COLLECTION_SORTED_SET))
    return count_reply(max(stop - start, 0))


def zremrange(by: By, key: KeyState, words: Words) -> bytes:
    ranks = by(words[2], words[3])
    sorted_set: SortedSet = key.collection(COLLECTION_SORTED_SET)
    start, stop = ranks(sorted_set)
    remove_ranks(key, sorted_set, start, stop)
    return count_reply(max(stop - start, 0))


def _query(by: By | None, backwards: bool | None, given: Words) -> _Query:
    with_scores, offset, limit, at = False, 0, -1, 0
    while at < len(given):
        name, at = option(given[at]), at + 1
        if name == b"WITHSCORES":
            with_scores = True
        elif name == b"LIMIT" and at + 2 <= len(given):
            offset, limit, at = integer(given[at]), integer(given[at + 1]), at + 2
        elif name == b"REV" and backwards is None:
            backwards = True
        elif name in _BY_OPTION and by is None:
            by = _BY_OPTION[name]
        else:
            raise Refusal(SYNTAX_ERROR)
    if limit != -1 and by in (None, by_rank):
        cause = "LIMIT is only supported in combination with either BYSCORE or BYLEX"
        raise Refusal(f"{SYNTAX_ERROR}, {cause}")
    if with_scores and by is by_lex:
        raise Refusal(f"{SYNTAX_ERROR}, WITHSCORES not supported in combination with BYLEX")
    return _Query(by or by_rank, bool(backwards), with_scores, offset, limit)


def _limited(query: _Query, start: int, stop: int) -> tuple[int, int]:
    if not 0 <= query.offset < stop - start:
        return 0, 0
    left = stop - start - query.offset
    count = left if query.limit < 0 else min(left, query.limit)
    start += left - count if query.backwards else query.offset
    return start, start + count


def _score_end(end: bytes) -> tuple[float, bool]:
    """The score, and whether the range leaves it out."""
    if (score := parse_loosely(end.removeprefix(b"("), may_be_out_of_range=True)) is None:
        raise Refusal("min or max is not a float")
    return score, end.startswith(b"(")


def _lex_rank(sorted_set: SortedSet, end: bytes, mark_for_after: bytes) -> int:
    if end[:1] in b"-+":
        return sorted_set.tree.count if end.startswith(b"+") else 0
    return sorted_set.count_before(end[1:], end.startswith(mark_for_after))
