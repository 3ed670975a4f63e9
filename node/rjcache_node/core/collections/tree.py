# cython: annotation_typing=False
"""A sequence of rows, as a B-tree of pages that never changes. This is compiled if it can be.

A write copies one page, and the few branches above it. Each branch counts the rows below it, so a
row can be found by its rank. If the rows are sorted by key, it can be found by that too.
"""

from bisect import bisect_left

from rjcache_node.core.collections.rows import (
    Change,
    compare,
    count_rows,
    cut,
    key_at,
    merge_rows,
    piece,
    replace,
    seek,
    skip,
    value_at,
)

# Bytes in a page, and children of a branch.
PAGE_SIZE = 2048
FANOUT = 24
# Up to both of these, rows stay in one page. That covers each hash whose order Redis keeps.
SMALL_COUNT, SMALL_SIZE = 128, 17 * 2**10
# The header makes C variables of these.
_PAGE_SIZE, _FANOUT, _SMALL_COUNT, _SMALL_SIZE = PAGE_SIZE, FANOUT, SMALL_COUNT, SMALL_SIZE
# Joining a page's pieces takes some 200 bytes for each, so many changes are made in steps.
_CHANGES_AT_ONCE = 2048
_NO_CHILDREN: list["Tree"] = []


class Tree:
    """A leaf or a branch. Make one with `leaf` or `tree_of`."""

    # A leaf's rows. A branch has those of its first leaf here, to compare keys with.
    page: bytes
    children: list["Tree"]
    # Of all that is below it: the rows, their bytes, and the pages that they lie in.
    count: int
    size: int
    page_count: int

    def is_small(self) -> bool:
        return self.count <= _SMALL_COUNT and self.size <= _SMALL_SIZE

    def has_shrunk(self) -> bool:
        """To half of what is small. The gap spares one near the line a change at each write."""
        return 2 * self.count <= _SMALL_COUNT and 2 * self.size <= _SMALL_SIZE

    def pages(self, start: int, stop: int) -> list[bytes]:
        """With just the rows of these ranks."""
        found: list[bytes] = []
        if start < stop:
            self._gather(start, stop, found)
        return found

    def packed(self) -> bytes:
        return b"".join(self.pages(0, self.count)) if self.children else self.page

    def row(self, rank: int) -> bytes:
        """As a page of its own."""
        return self.pages(rank, rank + 1)[0]

    def get(self, key: bytes) -> bytes | None:
        tree = self
        while tree.children:
            tree = tree.children[_child_for(tree.children, key)]
        at = seek(tree.page, 0, key)
        is_found = at < tree.size and compare(tree.page, at, key) == 0
        return value_at(tree.page, at) if is_found else None

    def rank(self, key: bytes) -> int:
        """How many rows have a lower key."""
        tree, rank = self, 0
        while tree.children:
            place = _child_for(tree.children, key)
            for at in range(place):
                child = tree.children[at]
                rank += child.count
            tree = tree.children[place]
        return rank + count_rows(tree.page, seek(tree.page, 0, key))

    def spliced(self, start: int, stop: int, packed: bytes) -> "Tree":
        """With these packed rows in place of those from rank `start` up to `stop`."""
        if self.children:
            return _root_of(self._splice(start, stop, packed))
        return tree_of(self._spliced_page(start, stop, packed))

    def merged(self, changes: list[Change]) -> "Tree":
        """After these changes, which must be sorted and name no key twice."""
        tree, low = self, 0
        while low < len(changes):
            high = min(low + _CHANGES_AT_ONCE, len(changes))
            if tree.children:
                tree = _root_of(tree._merge(changes, low, high))
            else:
                tree = tree_of(merge_rows(tree.page, changes, low, high))
            low = high
        return tree

    def move_pages(self) -> None:
        """Give each page a new place in the heap. Its bytes stay the same."""
        for child in self.children:
            child.move_pages()
        self.page = self.children[0].page if self.children else bytes(memoryview(self.page))

    def _gather(self, start: int, stop: int, found: list[bytes]) -> None:
        if not self.children:
            first = skip(self.page, 0, start)
            end = self.size if stop >= self.count else skip(self.page, first, stop - max(start, 0))
            found.append(piece(self.page, first, end))
        for child in self.children:
            if stop <= 0:
                break
            if start < child.count:
                child._gather(start, stop, found)
            start, stop = start - child.count, stop - child.count

    def _spliced_page(self, start: int, stop: int, packed: bytes) -> bytes:
        first = self.size if start == self.count else skip(self.page, 0, start)
        end = self.size if stop == self.count else skip(self.page, first, stop - start)
        return replace(self.page, first, end, packed)

    def _splice(self, start: int, stop: int, packed: bytes) -> list["Tree"]:
        """The trees of this one's height that take its place. There may be none, or several."""
        if not self.children:
            return _leaves(self._spliced_page(start, stop, packed))
        children, first = self.children, 0
        child = children[0]
        while start >= child.count and first + 1 < len(children):
            start, stop, first = start - child.count, stop - child.count, first + 1
            child = children[first]
        new, end = child._splice(start, min(stop, child.count), packed), first + 1
        while stop > child.count:
            stop, child, end = stop - child.count, children[end], end + 1
            if stop < child.count:
                new += child._splice(0, stop, b"")
        return _branches(_replaced(children, first, end, new))

    def _merge(self, changes: list[Change], low: int, high: int) -> list["Tree"]:
        """As `_splice`."""
        if not self.children:
            return _leaves(merge_rows(self.page, changes, low, high))
        children = self.children
        while low < high:
            at = _child_for(children, changes[low][0])
            end = high
            if low + 1 < high and at + 1 < len(children):
                child = children[at + 1]
                end = bisect_left(changes, (key_at(child.page, 0),), low, high)
            child = children[at]
            children, low = _replaced(children, at, at + 1, child._merge(changes, low, end)), end
        return _branches(children)


def leaf(page: bytes) -> Tree:
    tree = Tree.__new__(Tree)
    tree.page, tree.children = page, _NO_CHILDREN
    tree.count, tree.size, tree.page_count = count_rows(page, len(page)), len(page), 1
    return tree


def tree_of(packed: bytes) -> Tree:
    if len(packed) <= _SMALL_SIZE:
        tree = leaf(packed)
        if tree.size <= _PAGE_SIZE or tree.is_small():
            return tree
    return _root_of(_leaves(packed))


def _leaves(packed: bytes) -> list[Tree]:
    if len(packed) <= _PAGE_SIZE:
        return [leaf(packed)] if packed else []
    return [leaf(page) for page in cut(packed, _PAGE_SIZE)]


def _branch(children: list[Tree]) -> Tree:
    tree, child = Tree.__new__(Tree), children[0]
    tree.page, tree.children = child.page, children
    tree.count = tree.size = tree.page_count = 0
    for child in children:
        tree.count += child.count
        tree.size += child.size
        tree.page_count += child.page_count
    return tree


def _branches(children: list[Tree]) -> list[Tree]:
    total = len(children)
    if total <= _FANOUT:
        return [_branch(children)] if children else []
    count = (total - 1) // _FANOUT + 1
    return [
        _branch(children[at * total // count : (at + 1) * total // count]) for at in range(count)
    ]


def _root_of(trees: list[Tree]) -> Tree:
    while len(trees) > 1:
        trees = _branches(trees)
    root = trees[0] if trees else leaf(b"")
    while len(root.children) == 1:
        root = root.children[0]
    return leaf(root.packed()) if root.children and root.has_shrunk() else root


def _child_for(children: list[Tree], key: bytes) -> int:
    """The last whose first key is not above this one, or else the first."""
    low, high = 1, len(children)
    while low < high:
        middle = (low + high) // 2
        child = children[middle]
        if compare(child.page, 0, key) <= 0:
            low = middle + 1
        else:
            high = middle
    return low - 1


def _replaced(children: list[Tree], first: int, end: int, new: list[Tree]) -> list[Tree]:
    """A copy. Neighbours that have become thin are joined, or removals would leave many such."""
    children = children.copy()
    children[first:end] = new
    for at in range(min(first + len(new), len(children) - 1), max(first - 1, 0), -1):
        left, right = children[at - 1], children[at]
        if left.children and 3 * (len(left.children) + len(right.children)) <= 2 * _FANOUT:
            children[at - 1 : at + 1] = [_branch(left.children + right.children)]
        elif not left.children and 3 * (left.size + right.size) <= 2 * _PAGE_SIZE:
            children[at - 1 : at + 1] = [leaf(left.page + right.page)]
    return children
