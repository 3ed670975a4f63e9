# cython: annotation_typing=False
"""Collections from their bytes, and a large one as bytes. This is compiled if it can be."""

from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_LIST, COLLECTION_SORTED_SET
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.sequence import sequence_of
from rjcache_node.core.collections.sorted_set import sorted_set_of
from rjcache_node.core.collections.table import table_of
from rjcache_node.core.collections.tree import Tree, leaf

# Bytes. All of a large one in one message would hold both nodes up for too long.
PART_SIZE = 2**19
# The header makes C variables of these.
_LIST, _SORTED_SET = COLLECTION_LIST, COLLECTION_SORTED_SET


def unpack_small(type_: int, packed: bytes) -> Collection:
    """No bytes make an empty one."""
    if type_ == _LIST:
        return sequence_of(leaf(packed))
    if type_ == _SORTED_SET:
        return sorted_set_of(leaf(packed), None)
    return table_of(type_, leaf(packed), True)


def tree_count(type_: int) -> int:
    """How many a large one is made of."""
    return 2 if type_ == _SORTED_SET else 1


def large_of(type_: int, trees: list[Tree]) -> Collection:
    """The reverse of `Collection.trees`."""
    if type_ == _LIST:
        return sequence_of(trees[0])
    if type_ == _SORTED_SET:
        return sorted_set_of(trees[0], table_of(COLLECTION_HASH, trees[1], False))
    return table_of(type_, trees[0], False)


def row_count(collection: Collection) -> int:
    return sum([tree.count for tree in collection.trees()])


def part_from(collection: Collection, start: int) -> bytes:
    """Some of a large one's rows, from this rank on. The ranks run on from one tree to the next."""
    pages: list[bytes] = []
    size = 0
    for tree in collection.trees():
        for page in tree.pages(max(start, 0), tree.count):
            if size >= PART_SIZE:
                return b"".join(pages)
            pages.append(page)
            size += len(page)
        start -= tree.count
    return b"".join(pages)


class Assembly:
    """A large collection that is coming in parts. No object is made for any one member."""

    def __init__(self, type_: int) -> None:
        self._type = type_
        self.rows = leaf(b"")

    def add(self, part: bytes) -> None:
        self.rows = self.rows.spliced(self.rows.count, self.rows.count, part)

    def finish(self) -> Collection:
        rows, half = self.rows, self.rows.count // 2
        if tree_count(self._type) == 1:
            return large_of(self._type, [rows])
        return large_of(
            self._type, [rows.spliced(half, rows.count, b""), rows.spliced(0, half, b"")]
        )
