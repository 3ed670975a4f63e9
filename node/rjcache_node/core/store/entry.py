"""What a store keeps under a key."""

import struct
from typing import NamedTuple

from rjcache.v1.cache_pb2 import Encoding

# An entry's kind is its value's encoding, or this.
POINTER = 255

_POINTER = struct.Struct("<QQ")
POINTER_SIZE = _POINTER.size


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
    def pointer(self) -> Pointer:
        return Pointer(*_POINTER.unpack(self.payload))


# An `Entry`, or a bare tuple of its fields, which costs much less to make.
Fields = tuple[int, int, int, int, float, bytes]

# An entry's warmth says how much it was used, in a way that both stores understand. It is roughly
# the entry's rank in its store: from 1 for the first to be evicted, up to this.
HOTTEST = 255
# An entry from another node's store: its key, its fields and its warmth there.
Arrival = tuple[bytes, Fields, int]
