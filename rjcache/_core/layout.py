"""One fixed spelling of a plain get or put of one key, and of its bare reply.

These are ordinary protobuf messages, which any parser reads. But fixing the order and width of
their fields lets both ends use `struct`. A process that has just woken has cold caches, and message
objects would then take a quarter of a call's time.
"""

import functools
import struct

from rjcache._core.ring import RingId
from rjcache.v1 import node_pb2 as pb

# A longer key's length would take a second byte.
LONGEST_KEY = 127
# A larger value gains nothing, and its length must fit in 28 bits.
LONGEST_VALUE = 2**24

# Tags are a field's number and its wire type.
_TIMEOUT = pb.Request.TIMEOUT_FIELD_NUMBER << 3 | 5
_KEY = pb.Request.KEYS_FIELD_NUMBER << 3 | 2
_VALUE = pb.Request.VALUES_FIELD_NUMBER << 3 | 2
_ENCODING = pb.Request.ENCODINGS_FIELD_NUMBER << 3 | 2
_TTL = pb.Request.TTL_FIELD_NUMBER << 3 | 1
_FOUND_VALUE = pb.Reply.VALUES_FIELD_NUMBER << 3 | 2
_FOUND_ENCODING = pb.Reply.ENCODINGS_FIELD_NUMBER << 3 | 2

_GET = struct.Struct("<BfBB")
_PUT = struct.Struct("<BfBdBBBBB")
_PUT_TAGS = (_TIMEOUT, _TTL, _ENCODING, 1, _KEY, _VALUE)
_LENGTH = struct.Struct("<BI")
_FOUND = struct.Struct("<BBBBI")
STORED = pb.Reply(stored=True).SerializeToString()


def heading(op: pb.Op.ValueType, member: int, ring: RingId, loads: int) -> bytes:
    """How a request begins. A node that finds its own heading has checked all five at once."""
    request = pb.Request(op=op, member=member, cluster=ring.cluster, epoch=ring.epoch, loads=loads)
    return request.SerializeToString()


def write_get(head: bytes, timeout: float, key: bytes) -> bytes:
    return head + _GET.pack(_TIMEOUT, timeout, _KEY, len(key)) + key


def read_get(message: bytes, start: int) -> bytes | None:
    """The key, or None if the message is spelled some other way."""
    key = message[start + _GET.size :]
    if not key or message[start] != _TIMEOUT or message[start + 5] != _KEY:
        return None
    return key if message[start + 6] == len(key) <= LONGEST_KEY else None


def write_put(
    head: bytes, timeout: float, key: bytes, value: bytes, encoding: int, ttl: float
) -> bytes:
    fixed = _PUT.pack(_TIMEOUT, timeout, _TTL, ttl, _ENCODING, 1, encoding, _KEY, len(key))
    return b"".join((head, fixed, key, _LENGTH.pack(_VALUE, _varint(len(value))), value))


def read_put(message: bytes, start: int) -> tuple[bytes, bytes, int, float] | None:
    """The key, value, encoding and TTL, or None if the message is spelled some other way."""
    try:
        first, _, second, ttl, third, one, encoding, fourth, size = _PUT.unpack_from(message, start)
        end = start + _PUT.size + size
        fifth, length = _LENGTH.unpack_from(message, end)
    except struct.error:
        return None
    value = message[end + _LENGTH.size :]
    tags = (first, second, third, one, fourth, fifth)
    if tags != _PUT_TAGS or size > LONGEST_KEY or len(value) > LONGEST_VALUE:
        return None
    if length != _varint(len(value)):
        return None
    return message[end - size : end], value, encoding, ttl


@functools.lru_cache(maxsize=1024)
def write_found(size: int, encoding: int) -> bytes:
    """What goes before a value of this size."""
    return _FOUND.pack(_FOUND_ENCODING, 1, encoding, _FOUND_VALUE, _varint(size))


def read_found(message: bytes | memoryview) -> tuple[bytes, int] | None:
    """The value and its encoding, or None if the reply is spelled some other way."""
    size = len(message) - _FOUND.size
    if not 0 <= size <= LONGEST_VALUE or message[: _FOUND.size] != write_found(size, message[2]):
        return None
    return bytes(message[_FOUND.size :]), message[2]


def _varint(number: int) -> int:
    """Padded to four bytes, which protobuf allows."""
    low = number & 0x7F | (number & 0x3F80) << 1 | (number & 0x1FC000) << 2
    return low | number >> 21 << 24 | 0x808080
