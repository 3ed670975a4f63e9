"""The part of OP_REPLICATE that every write pays for. `node.proto` explains it.

It is not protobuf, since making a message object would cost more than all the rest of a write.
`fast_path/changes.py` reads it too.
"""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

from rjcache._core.keys import is_well_formed
from rjcache._core.routing.plain_messages import FOUND_ENCODINGS, FOUND_VALUE
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import Encoding
from rjcache_node.core.store.entry import POINTER, POINTER_SIZE

HEAD = struct.Struct("<QQQd")
# A version, a TTL, the sizes of the payload and of the key, and a kind. The key and payload follow.
ROW = struct.Struct("<QdIHB")
# The kind of a row whose key has no entry.
REMOVED = 254
# The replica's clock, its tenure, and whether it is still making room.
RECEIPT = struct.Struct("<dQ?")
# What the fast path puts between a reply's id and a receipt: no encodings, and a padded length.
BARE_RECEIPT_START = bytes([FOUND_ENCODINGS, 0, FOUND_VALUE, RECEIPT.size | 0x80, 0x80, 0x80, 0])

COLLECTIONS = frozenset(filter(None, pb.Collection.values()))
_KINDS = frozenset({*Encoding.values(), *COLLECTIONS, POINTER, REMOVED})


class Malformed(Exception):
    pass


class Head(NamedTuple):
    nonce: int
    home: int
    sequence: int
    time: float


class Row(NamedTuple):
    key: bytes
    kind: int
    payload: bytes
    version: int
    ttl: float


def read(request: pb.Request) -> tuple[Head, list[Row]]:
    """Raises `Malformed`."""
    data = request.values[0] if len(request.values) == 1 else b""
    if len(data) < HEAD.size:
        raise Malformed("OP_REPLICATE needs one value, which begins with a head")
    head = Head(*HEAD.unpack_from(data))
    if not math.isfinite(head.time):
        raise Malformed("the time must be a finite number")
    return head, [checked(row) for row in _rows_in(data)]


def rows_in_columns(columns: pb.Entries) -> list[Row]:
    """Raises `Malformed`."""
    keys, kinds, warmths = columns.keys[:], columns.encodings, columns.warmths
    values, versions, ttls = columns.values[:], columns.versions[:], columns.ttls[:]
    if len(set(map(len, (keys, kinds, values, versions, ttls, warmths)))) > 1 or REMOVED in kinds:
        raise Malformed("the columns of the entries do not agree")
    return list(map(checked, map(Row._make, zip(keys, kinds, values, versions, ttls, strict=True))))


def checked(row: Row) -> Row:
    key, kind, payload, _, ttl = row
    if not is_well_formed(key):
        raise Malformed("a key is malformed")
    if kind not in _KINDS:
        raise Malformed("an encoding is unknown to this release")
    if kind == POINTER and len(payload) != POINTER_SIZE:
        raise Malformed("a pointer is malformed")
    if math.isnan(ttl):
        raise Malformed("a TTL cannot be NaN")
    return row


def _rows_in(data: bytes) -> Iterator[Row]:
    at = HEAD.size
    while at + ROW.size <= len(data):
        version, ttl, size, key_size, kind = ROW.unpack_from(data, at)
        start = at + ROW.size + key_size
        at = start + size
        yield Row(data[start - key_size : start], kind, data[start:at], version, ttl)
    if at != len(data):
        raise Malformed("a row is cut short")
