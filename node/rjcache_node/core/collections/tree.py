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


class Tree:
    """A leaf, unless it is a `Branch`. Make one with `leaf` or `tree_of`.

    A leaf refers only to bytes. So once compiled, the garbage collector need not track it, and does
    not pause to look at millions of them.
    """

    # A leaf's rows. A branch has those of its first leaf here, to compare keys with.
    page: bytes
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

    def row(self, rank: int) -> bytes:
        """As a page of its own."""
        return self.pages(rank, rank + 1)[0]

    def get(self, key: bytes) -> bytes | None:
        at = seek(self.page, 0, key)
        is_found = at < self.size and compare(self.page, at, key) == 0
        return value_at(self.page, at) if is_found else None

    def rank(self, key: bytes) -> int:
        """How many rows have a lower key."""
        return count_rows(self.page, seek(self.page, 0, key))

    def spliced(self, start: int, stop: int, packed: bytes) -> "Tree":
        """With these packed rows in place of those from rank `start` up to `stop`."""
        return tree_of(self._spliced_page(start, stop, packed))

    def merged(self, changes: list[Change]) -> "Tree":
        """After these changes, which must be sorted and name no key twice."""
        tree, low = self, 0
        while low < len(changes):
            high = min(low + _CHANGES_AT_ONCE, len(changes))
            tree, low = tree._merged(changes, low, high), high
        return tree

    def move_pages(self) -> None:
        """Give each page a new place in the heap. Its bytes stay the same."""
        self.page = bytes(memoryview(self.page))

    def _merged(self, changes: list[Change], low: int, high: int) -> "Tree":
        return tree_of(merge_rows(self.page, changes, low, high))

    def _gather(self, start: int, stop: int, found: list[bytes]) -> None:
        first = skip(self.page, 0, start)
        end = self.size if stop >= self.count else skip(self.page, first, stop - max(start, 0))
        found.append(piece(self.page, first, end))

    def _spliced_page(self, start: int, stop: int, packed: bytes) -> bytes:
        first = self.size if start == self.count else skip(self.page, 0, start)
        end = self.size if stop == self.count else skip(self.page, first, stop - start)
        return replace(self.page, first, end, packed)

    # These three are for a child. Each gives the trees of its height that take its place, of which
    # there may be none, or several.

    def _splice(self, start: int, stop: int, packed: bytes) -> list["Tree"]:
        return _leaves(self._spliced_page(start, stop, packed))

    def _merge(self, changes: list[Change], low: int, high: int) -> list["Tree"]:
        return _leaves(merge_rows(self.page, changes, low, high))

    def _join(self, following: "Tree") -> list["Tree"] | None:
        """With its neighbour, if both are thin. Otherwise None."""
        is_thin = 3 * (self.size + following.size) <= 2 * _PAGE_SIZE
        return [leaf(self.page + following.page)] if is_thin else None


class Branch(Tree):
    children: list[Tree]

    def get(self, key: bytes) -> bytes | None:
        child = self.children[_child_for(self.children, key)]
        return child.get(key)

    def rank(self, key: bytes) -> int:
        place, before = _child_for(self.children, key), 0
        for at in range(place):
            child = self.children[at]
            before += child.count
        child = self.children[place]
        return before + child.rank(key)

    def spliced(self, start: int, stop: int, packed: bytes) -> Tree:
        return _root_of(self._splice(start, stop, packed))

    def move_pages(self) -> None:
        for child in self.children:
            child.move_pages()
        self.page = self.children[0].page

    def _merged(self, changes: list[Change], low: int, high: int) -> Tree:
        return _root_of(self._merge(changes, low, high))

    def _gather(self, start: int, stop: int, found: list[bytes]) -> None:
        for child in self.children:
            if stop <= 0:
                break
            if start < child.count:
                child._gather(start, stop, found)
            start, stop = start - child.count, stop - child.count

    def _splice(self, start: int, stop: int, packed: bytes) -> list[Tree]:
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

    def _merge(self, changes: list[Change], low: int, high: int) -> list[Tree]:
        children = self.children
        while low < high:
            at = _child_for(children, changes[low][0])
            end = high
            if low + 1 < high and at + 1 < len(children):
                child = children[at + 1]
                end = bisect_left(changes, (key_at(child.page, 0),), low, high)
            child = children[at]
            new, low = child._merge(changes, low, end), end
            children = _replaced(children, at, at + 1, new)
        return _branches(children)

    def _join(self, following: Tree) -> list[Tree] | None:
        assert isinstance(following, Branch), "a branch's neighbour is a leaf"
        other = following
        is_thin = 3 * (len(self.children) + len(other.children)) <= 2 * _FANOUT
        return [_branch(self.children + other.children)] if is_thin else None


def leaf(page: bytes) -> Tree:
    tree = Tree.__new__(Tree)
    tree.page = page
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
    tree, child = Branch.__new__(Branch), children[0]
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
    while isinstance(root, Branch):
        branch = root
        if root.has_shrunk():
            return leaf(b"".join(root.pages(0, root.count)))
        if len(branch.children) > 1:
            break
        root = branch.children[0]
    return root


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
        left = children[at - 1]
        if joined := left._join(children[at]):
            children[at - 1 : at + 1] = joined
    return children
