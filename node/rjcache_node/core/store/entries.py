"""An entry as it is stored: one `bytes`, since each further object would cost 50 bytes or more."""

import struct
from typing import NamedTuple

from rjcache.v1.cache_pb2 import Encoding

# kind, epoch, generation, version, expires
HEADER = struct.Struct("<BIIQd")
# A kind is a value's encoding, or this.
POINTER = 255

_EXPIRES = struct.Struct("<d")
_EXPIRES_AT = HEADER.size - _EXPIRES.size
_EXPIRY = slice(_EXPIRES_AT, HEADER.size)
_POINTER = struct.Struct("<QQ")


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


def unpack(packed: bytes) -> Entry:
    return Entry._make((*HEADER.unpack_from(packed), packed[HEADER.size :]))


def expiry_of(packed: bytes) -> float:
    expires: float = _EXPIRES.unpack_from(packed, _EXPIRES_AT)[0]
    return expires


def is_like(one: bytes, other: bytes) -> bool:
    """Whether both are values, and they expire at the same time."""
    return one[0] != POINTER != other[0] and one[_EXPIRY] == other[_EXPIRY]
