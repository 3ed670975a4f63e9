# cython: annotation_typing=False
"""A list. Each row's key is an element. This is compiled where there is a compiler."""

from rjcache.v1.node_pb2 import COLLECTION_LIST
from rjcache_node.core.collections import tree as trees
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import (
    count_rows,
    find,
    key_at,
    next_row,
    pack_row,
    piece,
    reverse_rows,
)
from rjcache_node.core.collections.tree import Tree

# The header makes C variables of these.
_LIST, _SMALL_SIZE = COLLECTION_LIST, trees.SMALL_SIZE


class Sequence(Collection):
    """Make one with `sequence_of`."""

    def get(self, index: int) -> bytes:
        return key_at(self.tree.row(index), 0)

    def spliced(self, start: int, stop: int, elements: list[bytes]) -> "Sequence":
        """With these in place of the elements from `start` up to `stop`."""
        if len(elements) > 1:
            packed = b"".join([pack_row(element, b"") for element in elements])
        else:
            packed = pack_row(elements[0], b"") if elements else b""
        return sequence_of(self.tree.spliced(start, stop, packed))

    def indexes_of(
        self, element: bytes, start: int, stop: int, most: int, backwards: bool
    ) -> list[int]:
        """The first so many between these, in the order in which they are met."""
        found: list[int] = []
        pages = self.tree.pages(start, stop)
        if backwards:
            pages.reverse()
        for page in pages:
            count = count_rows(page, len(page))
            if backwards:
                stop -= count
                found += _indexes_in(page, element, stop)[::-1]
            else:
                found += _indexes_in(page, element, start)
                start += count
            if len(found) >= most:
                break
        return found[:most]

    def without(self, element: bytes, most: int, backwards: bool) -> "Sequence":
        """Without the first so many of this element, counting from one end or the other."""
        tree, pages = self.tree, self.tree.pages(0, self.tree.count)
        start = tree.count if backwards else 0
        if backwards:
            pages.reverse()
        for page in pages:
            count = count_rows(page, len(page))
            if backwards:
                start -= count
            if find(page, 0, element, 0) < len(page):
                kept = _page_without(reverse_rows(page) if backwards else page, element, most)
                removed = count - count_rows(kept, len(kept))
                tree = tree.spliced(start, start + count, reverse_rows(kept) if backwards else kept)
                count, most = count - removed, most - removed
                if not most:
                    break
            if not backwards:
                start += count
        return sequence_of(tree)


def sequence_of(tree: Tree) -> Sequence:
    sequence = Sequence.__new__(Sequence)
    sequence.type, sequence.tree, sequence.name_start = _LIST, tree, 0
    sequence.is_small = tree.page_count == 1 and tree.size <= _SMALL_SIZE
    return sequence


def _indexes_in(page: bytes, element: bytes, index: int) -> list[int]:
    """`index` is that of the page's first row."""
    found = []
    at, match = 0, find(page, 0, element, 0)
    while match < len(page):
        if at == match:
            found.append(index)
            match = find(page, next_row(page, at), element, 0)
        at, index = next_row(page, at), index + 1
    return found


def _page_without(page: bytes, element: bytes, most: int) -> bytes:
    parts: list[bytes] = []
    at = 0
    while len(parts) < most and (match := find(page, at, element, 0)) < len(page):
        parts.append(piece(page, at, match))
        at = next_row(page, match)
    return b"".join(parts) + piece(page, at, len(page))
