"""A home's usual message to its replica, from its bytes to its receipt's. This is compiled.

The usual one has only rows of values, and is for this node's very ring. This repeats what
`Replica` does with such a one, and leaves any other to that, with nothing changed.
"""

import sys
from typing import TYPE_CHECKING, Any

import cython
from cython import bint, double, size_t, uchar
from cython.cimports.libc.math import isfinite, isnan
from cython.cimports.rjcache_node.core.fast_path.changes import Head, Receipt, Row
from cython.cimports.rjcache_node.core.fast_path.compiled import CompiledFastPath, is_well_formed
from cython.cimports.rjcache_node.core.fast_path.plain_messages import (
    VALUE_HEADER,
    Span,
    bare_reply,
    write_value_header,
)
from cython.cimports.rjcache_node.core.store.packed.hashing import home_cell
from cython.cimports.rjcache_node.core.store.packed.index import Key
from cython.cimports.rjcache_node.core.store.packed.packed_store import PackedStore
from cython.cimports.rjcache_node.core.store.packed.records import Bytes, Header

from rjcache_node.core import validation
from rjcache_node.core.replication import wire
from rjcache_node.core.replication.replica import Replica

_IS_LITTLE_ENDIAN = cython.declare(bint, sys.byteorder == "little")
_REMOVED = cython.declare(uchar, wire.REMOVED)
_LAST_ENCODING = cython.declare(uchar, validation.LAST_ENCODING)
_FIRST_COLLECTION = cython.declare(uchar, min(wire.COLLECTIONS))
_LAST_COLLECTION = cython.declare(uchar, max(wire.COLLECTIONS))

assert (wire.HEAD.size, wire.ROW.size) == (cython.sizeof(Head), cython.sizeof(Row))


@cython.final
@cython.cclass
class UsualChanges:
    if TYPE_CHECKING:
        _reply: Any

    def __init__(self, fast_path: CompiledFastPath, replica: Replica) -> None:
        self._fast_path = fast_path
        self._replica = replica

    def reply(self, now: double, framed: bint) -> bytes | None:
        """To the request that the fast path has just read."""
        fast_path, replica = self._fast_path, self._replica
        request = cython.address(fast_path._request)
        message: Span = request.items[0].value
        entries = replica.entries
        if entries is None or request.value_count != 1 or message.size < cython.sizeof(Head):
            return None
        head: Head = cython.cast(cython.pointer[Head], message.data)[0]
        rows: Span = Span(
            data=message.data + cython.sizeof(Head), size=message.size - cython.sizeof(Head)
        )
        home: Any = head.home
        is_usual: bint = (
            _IS_LITTLE_ENDIAN
            and head.nonce == fast_path._cached.nonce
            and isfinite(head.time)
            and home in replica.sources
            and head.sequence > replica.sequences[home]
            and _are_usual(rows)
        )
        if not is_usual:
            return None
        replica.sequences[home] = head.sequence
        self._apply(entries, home, rows, head.time, now)
        return self._receipt(now, framed)

    @cython.cfunc
    def _apply(
        self, entries: Any, home: object, rows: Span, time: double, now: double
    ) -> cython.void:
        store: PackedStore = entries.store
        homes: list = entries.homes  # type: ignore[type-arg]
        header = cython.declare(Header)
        header.epoch, header.generation = self._fast_path._cached.epoch, entries.generation
        at: size_t = 0
        while at < rows.size:
            row: Row = cython.cast(cython.pointer[Row], rows.data + at)[0]
            at += cython.sizeof(Row)
            key: Key = store.contents.index.key(rows.data + at, row.key_size)
            payload: Bytes = rows.data + at + row.key_size
            at += row.key_size + cython.cast(size_t, row.size)
            if homes[home_cell(key.hash, len(homes))] != home:
                continue
            header.kind, header.version, header.expires = row.kind, row.version, time + row.ttl
            header.key_size, header.payload_size = row.key_size, row.size
            if row.kind == _REMOVED or header.expires <= now:
                store.drop(cython.address(key))
            else:
                store.write(cython.address(key), cython.address(header), payload, now)

    @cython.cfunc
    def _receipt(self, now: double, framed: bint) -> bytes:
        start: cython.p_uchar = self._reply
        write_value_header(start, cython.sizeof(Receipt))
        receipt = cython.cast(cython.pointer[Receipt], start + VALUE_HEADER)
        receipt.time, receipt.tenure = now, self._replica.tenure
        receipt.is_making_room = self._replica.may_be_making_room and self._replica.is_making_room()
        values: Span = Span(data=start, size=VALUE_HEADER + cython.sizeof(Receipt))
        no_encodings: Span = Span(data=start, size=0)
        reply: bytes = bare_reply(self._fast_path._request.id, no_encodings, values, framed)
        return reply


@cython.cfunc
@cython.exceptval(check=False)
def _are_usual(rows: Span) -> bint:
    key = cython.declare(Key)
    at: size_t = 0
    while at + cython.sizeof(Row) <= rows.size:
        row: Row = cython.cast(cython.pointer[Row], rows.data + at)[0]
        key.data, key.size = rows.data + at + cython.sizeof(Row), row.key_size
        at += cython.sizeof(Row) + row.key_size + cython.cast(size_t, row.size)
        if at > rows.size or isnan(row.ttl) or not is_well_formed(cython.address(key)):
            return False
        is_collection: bint = _FIRST_COLLECTION <= row.kind <= _LAST_COLLECTION
        if not (row.kind <= _LAST_ENCODING or is_collection or row.kind == _REMOVED):
            return False
    is_whole: bint = at == rows.size
    return is_whole
