# cython: annotation_typing=False
"""What all collections have in common. This is compiled where there is a compiler."""

from rjcache_node.core.collections.rows import Row, unpack_rows
from rjcache_node.core.collections.tree import Tree

# Bytes of memory that a page takes besides its rows: its objects, and its share of the branches.
_PAGE_OVERHEAD = 144
# For the gaps that pages of changing sizes leave in the heap, a byte is added for each so many.
_BYTES_A_GAP = 8


class Collection:
    # One of the protocol's `Collection`.
    type: int
    # A row for each member. Its name is the row's key, from the byte `name_start` on.
    tree: Tree
    name_start: int
    # A small one is one page, `tree.page`, which the store keeps as it would a value.
    is_small: bool

    def rows(self, start: int, stop: int) -> list[Row]:
        """The names and values of these ranks."""
        found = []
        for page in self.tree.pages(start, stop):
            found += unpack_rows(page, self.name_start)
        return found

    def trees(self) -> list[Tree]:
        """All that it is made of."""
        return [self.tree]

    def memory(self) -> int:
        """In bytes."""
        if self.is_small:
            return self.tree.size
        total = 0
        for tree in self.trees():
            total += tree.size + tree.size // _BYTES_A_GAP + tree.page_count * _PAGE_OVERHEAD
        return total
