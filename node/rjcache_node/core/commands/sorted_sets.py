# cython: annotation_typing=False
"""Commands on a sorted set's members, one by one. This is compiled where there is a compiler."""

import math

from rjcache.v1.node_pb2 import COLLECTION_SORTED_SET
from rjcache_node.core.collections.sorted_set import SortedSet
from rjcache_node.core.collections.table import Changes, size_added_by
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import (
    NOT_A_FLOAT,
    SYNTAX_ERROR,
    Words,
    check_member_count,
    option,
    positive,
)
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.members import of_ranks, of_values, score_or_nil
from rjcache_node.core.resp.replies import Refusal, count_reply
from rjcache_node.core.values.doubles import parse_double, spell_double

# The header makes C variables of these.
_SORTED_SET = COLLECTION_SORTED_SET
# ZADD's options, as bits.
_NX, _XX, _GT, _LT, _CH, _INCR = (1 << bit for bit in range(6))
_OPTIONS = {name: 1 << bit for bit, name in enumerate(b"NX XX GT LT CH INCR".split())}
(_NINE,) = b"9"


def zadd(key: KeyState, words: Words) -> bytes:
    return _add(key, words, 0)


def zincrby(key: KeyState, words: Words) -> bytes:
    return _add(key, words, _INCR)


def zscore(key: KeyState, words: Words) -> bytes:
    sorted_set: SortedSet = key.read_collection(_SORTED_SET)
    return score_or_nil(key, sorted_set.get(words[2]))


def zmscore(key: KeyState, words: Words) -> bytes:
    sorted_set: SortedSet = key.read_collection(_SORTED_SET)
    key.expect_reply_of(len(words) - 2)
    return of_values(key, [sorted_set.get(member) for member in words[2:]], True)


def zrank(backwards: bool, key: KeyState, words: Words) -> bytes:
    sorted_set: SortedSet = key.read_collection(_SORTED_SET)
    if (rank := sorted_set.rank(words[2])) is None:
        return key.nil
    return count_reply(sorted_set.tree.count - 1 - rank if backwards else rank)


def zpop(highest: bool, key: KeyState, words: Words) -> bytes:
    if len(words) > 3:
        raise Refusal(SYNTAX_ERROR)
    wanted = positive(words[2]) if len(words) == 3 else 1
    old: SortedSet = key.collection(_SORTED_SET)
    count = min(wanted, old.tree.count)
    start = old.tree.count - count if highest else 0
    reply = of_ranks(key, old, start, start + count, members.SCORES, highest)
    remove_ranks(key, old, start, start + count)
    # With no count, the one pair is not within another array.
    is_lone_pair = count and len(words) == 2 and key.protocol == 3
    return reply.removeprefix(b"*1\r\n") if is_lone_pair else reply


def remove_ranks(key: KeyState, old: SortedSet, start: int, stop: int) -> None:
    if start < stop:
        # The work is by the members that go or by those that stay, whichever are fewer.
        check_member_count(min(stop - start, old.tree.count - (stop - start)), "remove or leave")
        key.update(old.without(start, stop))


def _add(key: KeyState, words: Words, options: int) -> bytes:
    first = 2
    # Most first arguments are scores, which no letter begins.
    while first < len(words) and words[first] and words[first][0] > _NINE:
        if not (bit := _OPTIONS.get(option(words[first]), 0)):
            break
        options, first = options | bit, first + 1
    _check(options, len(words) - first)
    scores = [_score(words[at]) for at in range(first, len(words), 2)]
    old: SortedSet = key.collection(_SORTED_SET)
    changes: Changes = {}
    changed, spelt = 0, None
    for at in range(len(scores)):
        member, score = words[first + 2 * at + 1], scores[at]
        before = changes.get(member) or old.get(member)
        if options & (_XX if before is None else _NX):
            continue
        if before is not None and options & (_INCR | _GT | _LT):
            was = float(before)
            score = _sum(was, score) if options & _INCR else score
            if (options & _GT and score <= was) or (options & _LT and score >= was):
                continue
        spelt = spell_double(score)
        # One spelling for each score, so that equal scores are equal text.
        kept = b"0" if score == 0 else spelt
        if kept != before:
            changes[member], changed = kept, changed + 1
    key.expect_to_hold(size_added_by(changes))
    new = old.changed(changes) if changes else old
    if changes:
        key.update(new)
    if options & _INCR:
        return score_or_nil(key, spelt)
    return count_reply(changed if options & _CH else new.tree.count - old.tree.count)


def _check(options: int, word_count: int) -> None:
    if not word_count or word_count % 2:
        raise Refusal(SYNTAX_ERROR)
    if options & _NX and options & _XX:
        raise Refusal("XX and NX options at the same time are not compatible")
    if (options & _NX != 0) + (options & _GT != 0) + (options & _LT != 0) > 1:
        raise Refusal("GT, LT, and/or NX options at the same time are not compatible")
    if options & _INCR and word_count > 2:
        raise Refusal("INCR option supports a single increment-element pair")


def _score(argument: bytes) -> float:
    if (score := parse_double(argument)) is None:
        raise Refusal(NOT_A_FLOAT)
    return score


def _sum(score: float, delta: float) -> float:
    if math.isnan(score + delta):
        raise Refusal("resulting score is not a number (NaN)")
    return score + delta
