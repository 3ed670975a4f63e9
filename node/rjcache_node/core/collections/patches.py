# cython: annotation_typing=False
"""The difference between two versions of a large collection. This is compiled if it can be.

A write copies only the pages that it changes, and the branches above them. So whatever two versions
share is the very same object in both, and need not be looked into.
"""

from collections.abc import Iterable

from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.packing import large_of, tree_count
from rjcache_node.core.collections.rows import count_rows, next_row, piece
from rjcache_node.core.collections.tree import Branch, Tree, leaf

# Which of the collection's trees, the start and stop of some ranks, and the rows for their place.
Splice = tuple[int, int, int, bytes]

# Bytes. Longer pages that differ are not searched for the rows that they have in common.
_LONGEST_TRIMMED = 2**14


def splices_between(old: Collection | None, new: Collection) -> list[Splice]:
    """Both have the same type, and None is an empty one. No splice moves a later one's ranks."""
    found: list[Splice] = []
    for number, tree in enumerate(new.trees()):
        _compare([] if old is None else [old.trees()[number]], [tree], number, 0, found)
    found.reverse()
    return found


def patched(type_: int, old: Collection | None, splices: Iterable[Splice]) -> Collection:
    """Raises `IndexError` if they do not fit it."""
    trees = [leaf(b"")] * tree_count(type_) if old is None else old.trees()
    for number, start, stop, rows in splices:
        tree = trees[number]
        if not start <= stop <= tree.count:
            raise IndexError
        trees[number] = tree.spliced(start, stop, rows)
    return large_of(type_, trees)


def _compare(
    olds: list[Tree], news: list[Tree], number: int, start: int, found: list[Splice]
) -> int:
    """`start` is the rank at which `olds` begin. Returns the one at which they end."""
    places = {}
    for at, tree in enumerate(olds):
        places[tree] = at
    passed, unshared = 0, []
    for tree in news:
        at = places.get(tree, -1)
        if at < passed:
            unshared.append(tree)
            continue
        if at > passed or unshared:
            start = _replace(olds[passed:at], unshared, number, start, found)
            unshared = []
        start, passed = start + tree.count, at + 1
    return _replace(olds[passed:], unshared, number, start, found)


def _replace(
    olds: list[Tree], news: list[Tree], number: int, start: int, found: list[Splice]
) -> int:
    """As `_compare`, for trees of which none is in both."""
    if olds and news and (isinstance(olds[0], Branch) or isinstance(news[0], Branch)):
        return _compare(_children(olds), _children(news), number, start, found)
    stop, size, rows = start, 0, _rows_in(news)
    for tree in olds:
        stop, size = stop + tree.count, size + tree.size
    if olds and news and size <= _LONGEST_TRIMMED:
        found.append(_trimmed(_rows_in(olds), rows, number, start))
    elif olds or news:
        found.append((number, start, stop, rows))
    return stop


def _children(trees: list[Tree]) -> list[Tree]:
    """They are all of one height. Leaves stay as they are."""
    found = []
    for tree in trees:
        if not isinstance(tree, Branch):
            return trees
        branch = tree
        found += branch.children
    return found


def _rows_in(trees: list[Tree]) -> bytes:
    pages = []
    for tree in trees:
        pages += tree.pages(0, tree.count)
    return b"".join(pages)


def _trimmed(old: bytes, new: bytes, number: int, start: int) -> Splice:
    """Without the rows that both begin with, or end with."""
    first = 0
    while first < len(old) and new.startswith(piece(old, first, next_row(old, first)), first):
        first, start = next_row(old, first), start + 1
    old_end = new_end = first
    while len(old) - old_end != len(new) - new_end or old[old_end:] != new[new_end:]:
        if len(old) - old_end > len(new) - new_end:
            old_end = next_row(old, old_end)
        else:
            new_end = next_row(new, new_end)
    return (
        number,
        start,
        count_rows(old, old_end) - count_rows(old, first) + start,
        new[first:new_end],
    )
