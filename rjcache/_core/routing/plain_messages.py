"""How a plain get or put is spelled, for one key or for many.

These are ordinary protobuf messages, which any parser reads. But a process that has just woken has
cold caches, and message objects would then take a quarter of a call's time. So a request is joined
together from a header that seldom changes and a field for each key and value.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from rjcache._core.cluster.ring import RingId
from rjcache._core.routing.requests import new_request
from rjcache.v1 import node_pb2 as pb

_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5

# A field begins with its tag: its number and its wire type.
ID = pb.Request.ID_FIELD_NUMBER << 3 | _VARINT
OP = pb.Request.OP_FIELD_NUMBER << 3 | _VARINT
MEMBER = pb.Request.MEMBER_FIELD_NUMBER << 3 | _FIXED64
CLUSTER = pb.Request.CLUSTER_FIELD_NUMBER << 3 | _FIXED64
EPOCH = pb.Request.EPOCH_FIELD_NUMBER << 3 | _VARINT
LOADS = pb.Request.LOADS_FIELD_NUMBER << 3 | _FIXED32
TIMEOUT = pb.Request.TIMEOUT_FIELD_NUMBER << 3 | _FIXED32
KEY = pb.Request.KEYS_FIELD_NUMBER << 3 | _BYTES
VALUE = pb.Request.VALUES_FIELD_NUMBER << 3 | _BYTES
ENCODINGS = pb.Request.ENCODINGS_FIELD_NUMBER << 3 | _BYTES
TTL = pb.Request.TTL_FIELD_NUMBER << 3 | _FIXED64
CLIENT = pb.Request.CLIENT_FIELD_NUMBER << 3 | _FIXED64
HEARD = pb.Request.HEARD_FIELD_NUMBER << 3 | _FIXED64
LEASE = pb.Reply.LEASE_FIELD_NUMBER << 3 | _FIXED64
TTLS = pb.Reply.TTLS_FIELD_NUMBER << 3 | _BYTES
FOUND_VALUE = pb.Reply.VALUES_FIELD_NUMBER << 3 | _BYTES
FOUND_ENCODINGS = pb.Reply.ENCODINGS_FIELD_NUMBER << 3 | _BYTES

# A node's fast path answers a get with the encodings, and then the values. It pads each value's
# length to four bytes, which protobuf allows, so a sole value is always at the same place.
LONGEST_VALUE = 2**28 - 1
_SOLE_VALUE_AT = 8
TAKES_DOUBT = pb.Request(takes_doubt=True).SerializeToString()
STORED = pb.Reply(stored=True).SerializeToString()

_TTL = struct.Struct("<Bd")
_NEAR = struct.Struct("<BBBQBQ")
# How the fast path ends its answer to a near cache's get of one key.
_GRANT = struct.Struct("<BdBBd")
_GRANT_AT = -_GRANT.size
_MOST_REMEMBERED = 8192


class Encoded(NamedTuple):
    """A request that is already bytes. To a transport it looks like a `pb.Request`."""

    op: pb.Op.ValueType
    timeout: float
    message: bytes

    def SerializeToString(self) -> bytes:
        return self.message


class _Beginnings(dict[int, bytes]):
    """By size: the tag and length that a field of so many bytes begins with."""

    def __init__(self, tag: int, width: int = 1) -> None:
        self._tag = bytes([tag])
        self._width = width

    def __missing__(self, size: int) -> bytes:
        beginning = self._tag + _varint(size, self._width)
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        self[size] = beginning
        return beginning


KEY_FIELDS, VALUE_FIELDS, _ENCODINGS = map(_Beginnings, (KEY, VALUE, ENCODINGS))
_FOUND_VALUES = _Beginnings(FOUND_VALUE, width=4)


def header(op: pb.Op.ValueType, member: int, ring: RingId, loads: int, timeout: float) -> bytes:
    return new_request(op, member, ring, loads, timeout).SerializeToString()


def with_bytes(message: bytes, field_number: int, value: bytes) -> bytes:
    """Append a bytes field. It copies the value once, where a message object would three times."""
    return b"".join((message, _varint(field_number << 3 | _BYTES), _varint(len(value)), value))


def with_id(message: bytes, id_: int) -> bytes:
    return b"%b%c%b" % (message, ID, _varint(id_))


def write_get(head: bytes, keys: Sequence[bytes]) -> bytes:
    message = [head]
    for key in keys:
        message += (KEY_FIELDS[len(key)], key)
    return b"".join(message)


def as_near(client: int, heard: int) -> bytes:
    """Added to a plain get, this makes it a near cache's: the second `op` replaces the first."""
    return _NEAR.pack(OP, pb.OP_GET_NEAR, CLIENT, client, HEARD, heard)


def write_put(
    head: bytes, keys: Sequence[bytes], values: Sequence[bytes], encodings: bytes, ttl: float | None
) -> bytes:
    lasts = math.inf if ttl is None else ttl
    message = [head, _TTL.pack(TTL, lasts), _ENCODINGS[len(encodings)], encodings]
    for at, key in enumerate(keys):
        message += (KEY_FIELDS[len(key)], key, VALUE_FIELDS[len(values[at])], values[at])
    return b"".join(message)


def read_found(reply: bytes | memoryview) -> tuple[bytes, int] | None:
    """The sole value and its encoding, or None if the reply is spelled some other way."""
    size = len(reply) - _SOLE_VALUE_AT
    if size < 0 or reply[0] != FOUND_ENCODINGS or reply[1] != 1:
        return None
    if reply[3:_SOLE_VALUE_AT] != _FOUND_VALUES[size]:
        return None
    value = reply[_SOLE_VALUE_AT:]
    return value if type(value) is bytes else bytes(value), reply[2]


def read_granted(reply: bytes | memoryview) -> tuple[tuple[bytes, int], float, float] | None:
    """As `read_found`, with the lease and the copy's ttl."""
    if (found := read_found(reply[:_GRANT_AT])) is None:
        return None
    lease_tag, lease, ttls_tag, size, ttl = _GRANT.unpack_from(reply, _GRANT_AT)
    return (found, lease, ttl) if lease_tag == LEASE and ttls_tag == TTLS and size == 8 else None


def _varint(number: int, width: int = 1) -> bytes:
    groups: list[int] = []
    while number > 0x7F or len(groups) + 1 < width:
        groups.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*groups, number])
