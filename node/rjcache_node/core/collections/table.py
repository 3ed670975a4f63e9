# cython: annotation_typing=False
"""A hash, or a set, whose values are all empty. This is compiled where there is a compiler.

A small one keeps its rows in the order in which they were added, as Redis does. In a large one,
each row's key begins with a checksum of its name, and the rows are sorted. So a checksum is a place
in the table that no write moves, which is what a scan's cursor has to be.
"""

from collections.abc import Iterable
from zlib import crc32

from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.rows import (
    Change,
    find,
    key_at,
    next_row,
    pack_row,
    replace,
    value_of,
)
from rjcache_node.core.collections.tree import Tree, leaf

_CHECKSUM_SIZE = 4
_CHECKSUMS = 2 ** (8 * _CHECKSUM_SIZE)

# By name: a new value, or None to remove it.
Changes = dict[bytes, bytes | None]


class Table(Collection):
    """Make one with `table_of`, which costs less than a constructor would."""

    def get(self, name: bytes) -> bytes | None:
        if not self.is_small:
            return self.tree.get(_key_for(name))
        return value_of(self.tree.page, name, 0)

    def changed(self, changes: Changes) -> "Table":
        if not self.is_small:
            return self._merged(changes.items())
        tree = self.tree
        for name, value in changes.items():
            page = tree.page
            at = find(page, 0, name, 0)
            end = next_row(page, at) if at < len(page) else at
            if value is None and at == end:
                continue
            row = b"" if value is None else pack_row(name, value)
            tree = leaf(replace(page, at, end, row))
            if not tree.is_small():
                return large_table(self.type, self)._merged(changes.items())
        return table_of(self.type, tree, True)

    def scan(self, cursor: int, count: int) -> tuple[int, int, int]:
        """For a large one: the start and stop of about `count` ranks, and the next cursor or 0."""
        start, total = self._rank_of(cursor), self.tree.count
        if start + count >= total:
            return start, total, 0
        last = key_at(self.tree.row(start + count - 1), 0)
        following = int.from_bytes(last[:_CHECKSUM_SIZE]) + 1
        stop = self._rank_of(following)
        return start, stop, following if stop < total else 0

    def _rank_of(self, checksum: int) -> int:
        if checksum >= _CHECKSUMS:
            return self.tree.count
        return self.tree.rank(checksum.to_bytes(_CHECKSUM_SIZE))

    def _merged(self, changes: Iterable[Change]) -> "Table":
        table = table_of(self.type, self.tree.merged(_by_key(changes)), False)
        if not table.tree.has_shrunk():
            return table
        packed = [pack_row(name, value) for name, value in table.rows(0, table.tree.count)]
        return table_of(self.type, leaf(b"".join(packed)), True)


def size_added_by(changes: Changes) -> int:
    """A collection has at least so many bytes after them."""
    size = 0
    for name, value in changes.items():
        if value is not None:
            size += len(name) + len(value)
    return size


def table_of(type_: int, tree: Tree, is_small: bool) -> Table:
    table = Table.__new__(Table)
    table.type, table.tree, table.is_small = type_, tree, is_small
    table.name_start = 0 if is_small else _CHECKSUM_SIZE
    return table


def large_table(type_: int, source: Collection) -> Table:
    """With the names and values of another collection, however few."""
    return table_of(type_, leaf(b"").merged(_by_key(source.rows(0, source.tree.count))), False)


def _by_key(changes: Iterable[Change]) -> list[Change]:
    keyed = [(_key_for(name), value) for name, value in changes]
    keyed.sort()
    return keyed


def _key_for(name: bytes) -> bytes:
    return crc32(name).to_bytes(_CHECKSUM_SIZE) + name
