# cython: annotation_typing=False
"""A collection from the bytes that its `pack` gave. This is compiled where there is a compiler."""

from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_LIST, COLLECTION_SORTED_SET
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.sequence import Sequence
from rjcache_node.core.collections.sorted_set import SIZE_FIELD, SortedSet
from rjcache_node.core.collections.table import Table
from rjcache_node.core.collections.tree import leaf, tree_of

# The header makes C variables of these.
_LIST, _SORTED_SET = COLLECTION_LIST, COLLECTION_SORTED_SET


def unpack_small(type_: int, packed: bytes) -> Collection:
    """No bytes make an empty one."""
    if type_ == _LIST:
        return Sequence(leaf(packed))
    if type_ == _SORTED_SET:
        return SortedSet(leaf(packed), None)
    return Table(type_, leaf(packed), True)


def unpack_large(type_: int, packed: bytes) -> Collection:
    """It only cuts the rows into pages, and makes no object for a member."""
    if type_ == _LIST:
        return Sequence(tree_of(packed))
    if type_ != _SORTED_SET:
        return Table(type_, tree_of(packed), False)
    end = SIZE_FIELD + int.from_bytes(packed[:SIZE_FIELD])
    scores = Table(COLLECTION_HASH, tree_of(packed[end:]), False)
    return SortedSet(tree_of(packed[SIZE_FIELD:end]), scores)
