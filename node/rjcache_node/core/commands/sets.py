# cython: annotation_typing=False
"""Commands on sets, and those that are the same for other collections. Compiled if it can be."""

from rjcache.v1.node_pb2 import COLLECTION_SET
from rjcache_node.core.collections.table import Changes, Table, size_added_by
from rjcache_node.core.commands import members
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.members import of_all
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import count_reply

# The header makes a C variable of this.
_SET = COLLECTION_SET


def sadd(key: KeyState, words: Words) -> bytes:
    changes: Changes = {}
    for at in range(2, len(words)):
        changes[words[at]] = b""
    old: Table = key.collection(_SET)
    key.expect_to_hold(size_added_by(changes))
    new = old.changed(changes)
    if new.tree.count > old.tree.count:
        key.update(new)
    return count_reply(new.tree.count - old.tree.count)


def smembers(key: KeyState, words: Words) -> bytes:
    return of_all(key, key.read_collection(_SET), members.SET)


def smismember(key: KeyState, words: Words) -> bytes:
    table: Table = key.read_collection(_SET)
    key.expect_reply_of(len(words) - 2)
    return replies.array([count_reply(table.get(member) is not None) for member in words[2:]])


def count(type_: int, key: KeyState, words: Words) -> bytes:
    """HLEN, SCARD, ZCARD and LLEN."""
    return count_reply(key.read_collection(type_).tree.count)


def contains(type_: int, key: KeyState, words: Words) -> bytes:
    """HEXISTS and SISMEMBER."""
    return count_reply(key.read_collection(type_).get(words[2]) is not None)


def remove(type_: int, key: KeyState, words: Words) -> bytes:
    """HDEL, SREM and ZREM."""
    old = key.collection(type_)
    new = old.changed(dict.fromkeys(words[2:]))
    removed = old.tree.count - new.tree.count
    if removed:
        key.update(new)
    return count_reply(removed)
