# cython: annotation_typing=False
"""Commands on hashes. This is compiled where there is a compiler."""

from rjcache.v1.node_pb2 import COLLECTION_HASH
from rjcache_node.core.collections.table import Changes, Table, size_added_by
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import (
    NOT_A_FLOAT,
    NOT_FINITE,
    OVERFLOW,
    Words,
    integer,
    wrong_arity,
)
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.members import of_all, of_values
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal, bulk, count_reply
from rjcache_node.core.values import long_double
from rjcache_node.core.values.integers import fits_64_bits, parse_integer

# The header makes C variables of these.
_HASH = COLLECTION_HASH
_NAMES, _VALUES, _MAP = members.NAMES, members.VALUES, members.MAP


def hset(key: KeyState, words: Words) -> bytes:
    return count_reply(_set_fields(key, words))


def hmset(key: KeyState, words: Words) -> bytes:
    _set_fields(key, words)
    return replies.OK


def hsetnx(key: KeyState, words: Words) -> bytes:
    table: Table = key.collection(_HASH)
    is_new = table.get(words[2]) is None
    if is_new:
        key.update(table.changed({words[2]: words[3]}))
    return count_reply(is_new)


def hget(key: KeyState, words: Words) -> bytes:
    table: Table = key.read_collection(_HASH)
    value = table.get(words[2])
    return key.nil if value is None else bulk(value)


def hmget(key: KeyState, words: Words) -> bytes:
    table: Table = key.read_collection(_HASH)
    key.expect_reply_of(len(words) - 2)
    # A large value is copied once, however often its field is named.
    values = {field: table.get(field) for field in set(words[2:])}
    return of_values(key, [values[field] for field in words[2:]], False)


def hgetall(key: KeyState, words: Words) -> bytes:
    return of_all(key, key.read_collection(_HASH), _MAP)


def hkeys(key: KeyState, words: Words) -> bytes:
    return of_all(key, key.read_collection(_HASH), _NAMES)


def hvals(key: KeyState, words: Words) -> bytes:
    return of_all(key, key.read_collection(_HASH), _VALUES)


def hstrlen(key: KeyState, words: Words) -> bytes:
    table: Table = key.read_collection(_HASH)
    return count_reply(len(table.get(words[2]) or b""))


def hincrby(key: KeyState, words: Words) -> bytes:
    delta = integer(words[3])
    table: Table = key.collection(_HASH)
    old = table.get(words[2])
    if (number := 0 if old is None else parse_integer(old)) is None:
        raise Refusal("hash value is not an integer")
    if not fits_64_bits(number + delta):
        raise Refusal(OVERFLOW)
    key.update(table.changed({words[2]: b"%d" % (number + delta)}))
    return replies.integer(number + delta)


def hincrbyfloat(key: KeyState, words: Words) -> bytes:
    if (delta := long_double.parse(words[3])) is None:
        raise Refusal(NOT_A_FLOAT)
    if isinstance(delta, float):
        raise Refusal("value is NaN or Infinity")
    table: Table = key.collection(_HASH)
    old = table.get(words[2])
    if (number := long_double.parse(b"0" if old is None else old)) is None:
        raise Refusal("hash value is not a float")
    if (total := long_double.add(number, delta)) is None:
        raise Refusal(NOT_FINITE)
    key.update(table.changed({words[2]: total}))
    return bulk(total)


def _set_fields(key: KeyState, words: Words) -> int:
    """Returns how many are new."""
    if len(words) % 2:
        raise wrong_arity(words[0].lower().decode())
    changes: Changes = {}
    for at in range(2, len(words), 2):
        changes[words[at]] = words[at + 1]
    old: Table = key.collection(_HASH)
    key.expect_to_hold(size_added_by(changes))
    new = old.changed(changes)
    key.update(new)
    return new.tree.count - old.tree.count
