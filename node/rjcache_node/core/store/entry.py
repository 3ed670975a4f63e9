"""What a store keeps under a key."""

import struct
import sys
from typing import NamedTuple

from rjcache.v1.cache_pb2 import Encoding
from rjcache.v1.node_pb2 import COLLECTION_NONE, Collection

# An entry's kind is its value's encoding, or its collection's type, or one of these two.
POINTER = 255
# It is added to a large collection's type. The payload is then a stub, which gives the bytes that
# the collection takes beside the store.
STUB = 128
# No lower kind is a collection's. So no kind from here on may reach a reader as a value.
FIRST_COLLECTION = min(filter(None, Collection.values()))
STUB_SIZE = 8

_POINTER = struct.Struct("<QQ")
POINTER_SIZE = _POINTER.size


def collection_in(kind: int) -> Collection.ValueType:
    """The type of an entry's collection, small or large, or 0 if it has none."""
    is_collection = FIRST_COLLECTION <= kind < POINTER
    return Collection.ValueType(kind & ~STUB) if is_collection else COLLECTION_NONE


def is_stub(kind: int) -> bool:
    return STUB <= kind < POINTER


def stub_for(size: int) -> bytes:
    return size.to_bytes(STUB_SIZE, sys.byteorder)


def size_in(stub: bytes) -> int:
    return int.from_bytes(stub, sys.byteorder)


class Pointer(NamedTuple):
    holder: int
    token: int

    def pack(self) -> bytes:
        return _POINTER.pack(*self)


class Entry(NamedTuple):
    kind: int
    # The ring's epoch, and the node's count of clears, when it was stored.
    epoch: int
    generation: int
    version: int
    expires: float
    payload: bytes

    @property
    def encoding(self) -> Encoding.ValueType:
        return Encoding.ValueType(self.kind)

    @property
    def is_stub(self) -> bool:
        return is_stub(self.kind)

    @property
    def pointer(self) -> Pointer:
        return Pointer(*_POINTER.unpack(self.payload))


# An `Entry`, or a bare tuple of its fields, which costs much less to make.
Fields = tuple[int, int, int, int, float, bytes]

# An entry's warmth says how much it was used, in a way that both stores understand. It is roughly
# the entry's rank in its store: from 1 for the first to be evicted, up to this.
HOTTEST = 255
# An entry from another node's store: its key, its fields and its warmth there.
Arrival = tuple[bytes, Fields, int]
