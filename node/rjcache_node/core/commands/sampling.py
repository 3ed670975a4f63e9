"""Commands that pick a collection's members at random."""

from collections.abc import Iterator

from rjcache._core.limits import INT64
from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_SET, COLLECTION_SORTED_SET
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import unpack_rows
from rjcache_node.core.collections.table import Table
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import SYNTAX_ERROR, Words, integer, option, positive
from rjcache_node.core.commands.key_state import KeyState, OverTheLimit
from rjcache_node.core.resp.replies import Refusal, bulk

# By type: the option that asks for more than names, and the reply's shape with it.
_WITH = {
    COLLECTION_HASH: (b"WITHVALUES", members.PAIRS),
    COLLECTION_SORTED_SET: (b"WITHSCORES", members.SCORES),
}
# With repeats allowed, no collection's size bounds the work.
_MOST_REPEATING = 2**17
_SHORTEST_REPLY = len(bulk(b""))
_MOST = INT64[-1]
# Of a linear congruential generator: those of Knuth's MMIX.
_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407


def random_members(type_: int, key: KeyState, words: Words) -> bytes:
    """HRANDFIELD, SRANDMEMBER and ZRANDMEMBER. A negative count allows repeats."""
    if len(words) == 2:
        collection = key.read_collection(type_)
        return bulk(_name_of_one(key, collection)) if key.is_present else key.nil
    count, shape = _count_and_shape(type_, words)
    collection = key.read_collection(type_)
    if count >= collection.tree.count or not key.is_present:
        return members.of_all(key, collection, shape)
    if count < -_MOST_REPEATING:
        raise Refusal(f"a negative count may ask for at most {_MOST_REPEATING:,} members")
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
    if abs(count) * _SHORTEST_REPLY > key.largest_reply:
        raise OverTheLimit
    draws, total = _draws(key.context.random_id()), collection.tree.count
    if count < 0:
        ranks = [next(draws) % total for _ in range(-count)]
    else:
        # The first steps of a Fisher-Yates shuffle. Only ranks that have moved are written down.
        moved: dict[int, int] = {}
        for at in range(count):
            other = at + next(draws) % (total - at)
            moved[at], moved[other] = moved.get(other, other), moved.get(at, at)
        ranks = [moved[at] for at in range(count)]
    rows = {rank: collection.tree.row(rank) for rank in set(ranks)}
    return [rows[rank] for rank in ranks]


def _draws(state: int) -> Iterator[int]:
    """Asking the system for each would take several times as long."""
    while True:
        state = (state * _MULTIPLIER + _INCREMENT) % 2**64
        yield state >> 24
