# cython: annotation_typing=False
"""A sorted set. This is compiled where there is a compiler.

A row's key is the score, in eight bytes that sort as scores do, and then the member. Its value is
the score as text, since spelling 100,000 scores for one reply would take too long.
"""

import math
import struct

from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_SORTED_SET
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import Change, find, key_at, value_of
from rjcache_node.core.collections.table import Changes, Table, large_table
from rjcache_node.core.collections.tree import Tree

_SORTED_SET = COLLECTION_SORTED_SET
_pack_double = struct.Struct(">d").pack
_SCORE_SIZE = 8
_INVERTED = bytes(range(255, -1, -1))


class SortedSet(Collection):
    """Make one with `sorted_set_of`."""

    # Each member's score. A small one needs no such table.
    scores: Table | None

    def get(self, member: bytes) -> bytes | None:
        """Its score, as text."""
        if self.scores is not None:
            return self.scores.get(member)
        return value_of(self.tree.page, member, _SCORE_SIZE)

    def rank(self, member: bytes) -> int | None:
        key = self._key_of(member)
        return None if key is None else self.tree.rank(key)

    def count_below(self, score: float, or_equal: bool) -> int:
        if or_equal and score == math.inf:
            return self.tree.count
        return self.tree.rank(_sortable(math.nextafter(score, math.inf) if or_equal else score))

    def count_before(self, member: bytes, or_equal: bool) -> int:
        """In the order of bytes. It is meant for a set whose scores are all the same."""
        score = key_at(self.tree.page, 0)[:_SCORE_SIZE] if self.tree.count else b""
        return self.tree.rank(score + member + (b"\0" if or_equal else b""))

    def changed(self, changes: Changes) -> "SortedSet":
        """Each score is spelt as replies will spell it."""
        by_key: list[Change] = []
        for member, score in changes.items():
            old = self._key_of(member)
            new = None if score is None else _sortable(float(score)) + member
            if old is not None and old != new:
                by_key.append((old, None))
            if new is not None:
                by_key.append((new, score))
        by_key.sort()
        return self._with(self.tree.merged(by_key), changes)

    def without(self, start: int, stop: int) -> "SortedSet":
        """The members of these ranks."""
        tree = self.tree.spliced(start, stop, b"")
        if self.scores is None or stop - start > tree.count:
            # Making the table again is then the less work.
            return _indexed(tree)
        return self._with(tree, {member: None for member, _ in self.rows(start, stop)})

    def trees(self) -> list[Tree]:
        return [self.tree] if self.scores is None else [self.tree, self.scores.tree]

    def _key_of(self, member: bytes) -> bytes | None:
        if self.scores is not None:
            score = self.scores.get(member)
            return None if score is None else _sortable(float(score)) + member
        page = self.tree.page
        at = find(page, 0, member, _SCORE_SIZE)
        return key_at(page, at) if at < len(page) else None

    def _with(self, tree: Tree, changes: Changes) -> "SortedSet":
        if self.scores is None or tree.has_shrunk():
            return _indexed(tree)
        return sorted_set_of(tree, self.scores.changed(changes))


def sorted_set_of(tree: Tree, scores: Table | None) -> SortedSet:
    sorted_set = SortedSet.__new__(SortedSet)
    sorted_set.type, sorted_set.tree, sorted_set.name_start = _SORTED_SET, tree, _SCORE_SIZE
    sorted_set.scores, sorted_set.is_small = scores, scores is None
    return sorted_set


def _indexed(tree: Tree) -> SortedSet:
    bare = sorted_set_of(tree, None)
    if tree.is_small() and tree.page_count == 1:
        return bare
    return sorted_set_of(tree, large_table(COLLECTION_HASH, bare))


def _sortable(score: float) -> bytes:
    """IEEE 754's bits, with the sign set if it is not negative, and all inverted if it is."""
    return _pack_double(-abs(score)) if score >= 0 else _pack_double(score).translate(_INVERTED)
