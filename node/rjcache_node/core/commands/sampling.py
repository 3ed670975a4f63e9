"""Commands that pick a collection's members at random."""

from array import array
from hashlib import shake_128

from rjcache._core.limits import INT64
from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_SET, COLLECTION_SORTED_SET
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import unpack_rows
from rjcache_node.core.collections.table import Table
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import (
    SYNTAX_ERROR,
    Words,
    check_member_count,
    integer,
    option,
    positive,
)
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp.replies import Refusal, bulk

# By type: the option that asks for more than names, and the reply's shape with it.
_WITH = {
    COLLECTION_HASH: (b"WITHVALUES", members.PAIRS),
    COLLECTION_SORTED_SET: (b"WITHSCORES", members.SCORES),
}
_MOST = INT64[-1]


def random_members(type_: int, key: KeyState, words: Words) -> bytes:
    """HRANDFIELD, SRANDMEMBER and ZRANDMEMBER. A negative count allows repeats."""
    if len(words) == 2:
        collection = key.read_collection(type_)
        return bulk(_name_of_one(key, collection)) if key.is_present else key.nil
    count, shape = _count_and_shape(type_, words)
    collection = key.read_collection(type_)
    if count >= collection.tree.count or not key.is_present:
        return members.of_all(key, collection, shape)
    return members.of_rows(key, collection, _pick(key, collection, count), shape)


def spop(key: KeyState, words: Words) -> bytes:
    if len(words) > 3:
        raise Refusal(SYNTAX_ERROR)
    count = positive(words[2]) if len(words) == 3 else None
    old: Table = key.collection(COLLECTION_SET)
    if count is None:
        if not key.is_present:
            return key.nil
        member = _name_of_one(key, old)
        key.update(old.changed({member: None}))
        return bulk(member)
    if count >= old.tree.count:
        reply = members.of_all(key, old, members.SET)
        key.delete()
        return reply
    rows = _pick(key, old, count)
    reply = members.of_rows(key, old, rows, members.SET)
    if rows:
        popped = unpack_rows(b"".join(rows), old.name_start)
        key.update(old.changed({member: None for member, _ in popped}))
    return reply


def _count_and_shape(type_: int, words: Words) -> tuple[int, int]:
    if type_ == COLLECTION_SET and len(words) > 3:
        raise Refusal(SYNTAX_ERROR)
    if (count := integer(words[2])) < -_MOST:
        raise Refusal(f"value is out of range, value must between {-_MOST} and {_MOST}")
    if len(words) == 3:
        return count, members.NAMES
    name, shape = _WITH[type_]  # type: ignore[index]
    if len(words) > 4 or option(words[3]) != name:
        raise Refusal(SYNTAX_ERROR)
    if abs(count) > _MOST // 2:
        raise Refusal("value is out of range")
    return count, shape


def _name_of_one(key: KeyState, collection: Collection) -> bytes:
    rank = key.context.random_id() % collection.tree.count
    return collection.rows(rank, rank + 1)[0][0]


def _pick(key: KeyState, collection: Collection, count: int) -> list[bytes]:
    """Packed rows. Unless `count` is negative, they are distinct, and fewer than all."""
    check_member_count(abs(count), "pick")
    key.expect_reply_of(abs(count))
    # Stretching one random number takes far less time than asking the system for each.
    noise = shake_128(key.context.random_id().to_bytes(8)).digest(8 * abs(count))
    draws, total = array("Q", noise), collection.tree.count
    if count < 0:
        ranks = [draw % total for draw in draws]
    else:
        # The first steps of a Fisher-Yates shuffle. Only ranks that have moved are written down.
        moved: dict[int, int] = {}
        ranks = []
        for at, draw in enumerate(draws):
            other = at + draw % (total - at)
            ranks.append(moved.get(other, other))
            moved[other] = moved.get(at, at)
    # In order, so that each page is read while it is still in the processor's cache.
    rows = {rank: collection.tree.row(rank) for rank in sorted(set(ranks))}
    return [rows[rank] for rank in ranks]
