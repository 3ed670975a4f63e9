# cython: annotation_typing=False
"""A sorted set. This is compiled where there is a compiler.

A row's key is the score, in eight bytes that sort as scores do, and then the member. Its value is
the score as text, since spelling 100,000 scores for one reply would take too long.
"""

import math
import struct

from rjcache.v1.node_pb2 import COLLECTION_HASH, COLLECTION_SORTED_SET
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import Change, find, key_at, value_at
from rjcache_node.core.collections.table import Changes, Table, large_table
from rjcache_node.core.collections.tree import Tree

_SORTED_SET = COLLECTION_SORTED_SET
_pack_double = struct.Struct(">d").pack
_SCORE_SIZE = 8
_INVERTED = bytes(range(255, -1, -1))


class SortedSet(Collection):
    def __init__(self, tree: Tree, scores: Table | None) -> None:
        self.type, self.tree, self.name_start = _SORTED_SET, tree, _SCORE_SIZE
        # Each member's score. A small one needs no such table.
        self.scores, self.is_small = scores, scores is None

    def get(self, member: bytes) -> bytes | None:
        """Its score, as text."""
        if self.scores is not None:
            return self.scores.get(member)
        page = self.tree.page
        at = find(page, 0, member, _SCORE_SIZE)
        return value_at(page, at) if at < len(page) else None

    def rank(self, member: bytes) -> int | None:
        score = self.get(member)
        return None if score is None else self.tree.rank(_sortable(float(score)) + member)

    def count_below(self, score: float, or_equal: bool) -> int:
        if or_equal and score == math.inf:
            return self.tree.count
        return self.tree.rank(_sortable(math.nextafter(score, math.inf) if or_equal else score))

    def count_before(self, member: bytes, or_equal: bool) -> int:
        """In the order of bytes. It is meant for a set whose scores are all the same."""
        score = key_at(self.tree.page, 0)[:_SCORE_SIZE] if self.tree.count else b""
        return self.tree.rank(score + member + (b"\0" if or_equal else b""))

    def changed(self, changes: Changes) -> "SortedSet":
        """Each score must be spelt in the one way that replies spell it."""
        by_key: list[Change] = []
        for member, score in changes.items():
            old = self.get(member)
            if old is not None and old != score:
                by_key.append((_sortable(float(old)) + member, None))
            if score is not None:
                by_key.append((_sortable(float(score)) + member, score))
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

    def _with(self, tree: Tree, changes: Changes) -> "SortedSet":
        if self.scores is None or tree.has_shrunk():
            return _indexed(tree)
        return SortedSet(tree, self.scores.changed(changes))


def _indexed(tree: Tree) -> SortedSet:
    bare = SortedSet(tree, None)
    if tree.is_small() and not tree.children:
        return bare
    return SortedSet(tree, large_table(COLLECTION_HASH, bare))


def _sortable(score: float) -> bytes:
    """IEEE 754's bits, with the sign set if it is not negative, and all inverted if it is."""
    return _pack_double(-abs(score)) if score >= 0 else _pack_double(score).translate(_INVERTED)
