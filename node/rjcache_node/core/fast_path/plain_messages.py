"""Plain gets and puts, read straight from their protobuf encoding, and their bare replies.

This is compiled, and reads bytes from the network. It takes only what it is sure that protobuf
reads the same way, and leaves the rest to protobuf.
"""

import cython
from cython import bint, double, p_uchar, size_t, uchar, uint, ulonglong
from cython.cimports.cpython.bytes import PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.string import memcpy
from cython.cimports.rjcache_node.core.fast_path.plain_messages import (
    LENGTH_SIZE,
    MOST_KEYS,
    VALUE_HEADER,
    Request,
    Span,
)
from cython.cimports.rjcache_node.core.store.packed.records import Bytes, Record, payload_of

from rjcache._core import limits
from rjcache._core.routing import plain_messages

_ID = cython.declare(uchar, plain_messages.ID)
_OP = cython.declare(uchar, plain_messages.OP)
_MEMBER = cython.declare(uchar, plain_messages.MEMBER)
_CLUSTER = cython.declare(uchar, plain_messages.CLUSTER)
_EPOCH = cython.declare(uchar, plain_messages.EPOCH)
_LOADS = cython.declare(uchar, plain_messages.LOADS)
_TIMEOUT = cython.declare(uchar, plain_messages.TIMEOUT)
_KEY = cython.declare(uchar, plain_messages.KEY)
_VALUE = cython.declare(uchar, plain_messages.VALUE)
_ENCODINGS = cython.declare(uchar, plain_messages.ENCODINGS)
_TTL = cython.declare(uchar, plain_messages.TTL)
_CLIENT = cython.declare(uchar, plain_messages.CLIENT)
_HEARD = cython.declare(uchar, plain_messages.HEARD)
_TAKES_DOUBT = cython.declare(uchar, plain_messages.TAKES_DOUBT[0])
_LEASE = cython.declare(uchar, plain_messages.LEASE)
_TTLS = cython.declare(uchar, plain_messages.TTLS)
_FOUND_VALUE = cython.declare(uchar, plain_messages.FOUND_VALUE)
_FOUND_ENCODINGS = cython.declare(uchar, plain_messages.FOUND_ENCODINGS)
_STORED = cython.declare(uchar, plain_messages.STORED[0])
_ABSENT = cython.declare(uchar, limits.ABSENT)

assert limits.MAX_BATCH_KEYS == MOST_KEYS


@cython.cfunc
@cython.exceptval(check=False)
def frame_length(frame: Bytes) -> size_t:
    top: size_t = frame[0]
    length: size_t = top << 24 | frame[1] << 16 | frame[2] << 8 | frame[3]
    return length


@cython.cfunc
@cython.exceptval(check=False)
def parse(message: Span, request: cython.pointer[Request]) -> bint:
    """False if the message is malformed, or has a field that a plain request does not."""
    request.id = request.op = request.member = request.cluster = request.epoch = request.loads = 0
    request.key_count = request.value_count = request.encodings.size = 0
    request.client = request.takes_doubt = 0
    request.ttl = INFINITY
    rest = cython.address(message)
    while rest.size:
        tag: uchar = rest.data[0]
        _skip(rest, 1)
        if not _read_field(rest, tag, request):
            return False
    return True


@cython.cfunc
def found_reply(request: cython.pointer[Request], lease: double, framed: bint) -> bytes:
    """A get's reply: the values found, and then any near lease with the copies' TTLs.

    Each value's length is a varint padded to 4 bytes.
    """
    count: size_t = request.key_count
    size: size_t = 1 + _varint_size(count) + count
    if lease:
        size += 1 + 8 + 1 + _varint_size(8 * count) + 8 * count
    at: size_t
    record: Record
    for at in range(count):
        record = request.items[at].found
        size += VALUE_HEADER + (record.payload_size if record else 0)
    out: p_uchar = cython.NULL
    reply = _begin_reply(request.id, size, framed, cython.address(out))
    out[0] = _FOUND_ENCODINGS
    encodings: p_uchar = out + 1 + _varint_size(count)
    _write_varint(out + 1, count, _varint_size(count))
    out = encodings + count
    for at in range(count):
        record = request.items[at].found
        size = record.payload_size if record else 0
        encodings[at] = record.kind if record else _ABSENT
        write_value_header(out, size)
        if record:
            memcpy(out + VALUE_HEADER, payload_of(record), size)
        out += VALUE_HEADER + size
    if lease:
        _write_lease(out, request, lease)
    return reply


@cython.cfunc
def bare_reply(id_: ulonglong, encodings: Span, values: Span, framed: bint) -> bytes:
    """Each of the values is behind its header already."""
    width: size_t = _varint_size(encodings.size)
    size: size_t = 1 + width + encodings.size + values.size
    out: p_uchar = cython.NULL
    reply = _begin_reply(id_, size, framed, cython.address(out))
    out[0] = _FOUND_ENCODINGS
    _write_varint(out + 1, encodings.size, width)
    memcpy(out + 1 + width, encodings.data, encodings.size)
    memcpy(out + 1 + width + encodings.size, values.data, values.size)
    return reply


@cython.cfunc
@cython.exceptval(check=False)
def write_value_header(out: p_uchar, size: size_t) -> cython.void:
    out[0] = _FOUND_VALUE
    _write_varint(out + 1, size, VALUE_HEADER - 1)


@cython.cfunc
@cython.inline
def _write_lease(out: p_uchar, request: cython.pointer[Request], lease: double) -> cython.void:
    size: size_t = 8 * request.key_count
    out[0] = _LEASE
    _write_double(out + 1, lease)
    out[9] = _TTLS
    _write_varint(out + 10, size, _varint_size(size))
    out += 10 + _varint_size(size)
    at: size_t
    for at in range(request.key_count):
        _write_double(out + 8 * at, request.items[at].ttl)


@cython.cfunc
@cython.inline
def _write_double(out: p_uchar, number: double) -> cython.void:
    bits: ulonglong = 0
    memcpy(cython.address(bits), cython.address(number), 8)
    at: uint
    for at in range(8):
        out[at] = bits >> 8 * at


@cython.cfunc
def stored_reply(request: cython.pointer[Request], framed: bint) -> bytes:
    out: p_uchar = cython.NULL
    reply = _begin_reply(request.id, 2, framed, cython.address(out))
    out[0] = _STORED
    out[1] = 1
    return reply


@cython.cfunc
def _begin_reply(id_: ulonglong, size: size_t, framed: bint, rest: cython.pp_uchar) -> bytes:
    """A reply with `size` bytes still to be written, at `rest`."""
    length: size_t = size + (1 + _varint_size(id_) if id_ else 0)
    reply: bytes = PyBytes_FromStringAndSize(cython.NULL, length + framed * LENGTH_SIZE)
    out: p_uchar = cython.cast(p_uchar, PyBytes_AS_STRING(reply))
    at: cython.int
    if framed:
        for at in range(LENGTH_SIZE):
            out[at] = length >> 8 * (LENGTH_SIZE - 1 - at)
        out += LENGTH_SIZE
    if id_:
        out[0] = _ID
        _write_varint(out + 1, id_, _varint_size(id_))
    rest[0] = out + (length - size)
    return reply


@cython.cfunc
@cython.inline
def _read_field(rest: cython.pointer[Span], tag: uchar, request: cython.pointer[Request]) -> bint:
    span = cython.declare(Span)
    number: ulonglong = 0
    if tag == _KEY:
        if request.key_count == MOST_KEYS or not _read_bytes(rest, cython.address(span)):
            return False
        request.items[request.key_count].key.data = span.data
        request.items[request.key_count].key.size = span.size
        request.key_count += 1
        return True
    if tag == _VALUE:
        if request.value_count == MOST_KEYS or not _read_bytes(rest, cython.address(span)):
            return False
        request.items[request.value_count].value = span
        request.value_count += 1
        return True
    if tag == _OP:
        return _read_varint(rest, cython.address(request.op), 5)
    if tag == _MEMBER:
        return _read_fixed(rest, cython.address(request.member), 8)
    if tag == _CLUSTER:
        return _read_fixed(rest, cython.address(request.cluster), 8)
    if tag == _EPOCH:
        return _read_varint(rest, cython.address(request.epoch), 5)
    if tag == _LOADS:
        return _read_fixed(rest, cython.address(request.loads), 4)
    if tag == _TIMEOUT:
        # Nothing on the fast path waits.
        return _read_fixed(rest, cython.address(number), 4)
    if tag == _ENCODINGS:
        return _read_bytes(rest, cython.address(request.encodings))
    if tag == _CLIENT:
        return _read_fixed(rest, cython.address(request.client), 8)
    if tag == _HEARD:
        # The fast path answers only a client that has nothing to acknowledge.
        return _read_fixed(rest, cython.address(number), 8)
    if tag == _TAKES_DOUBT:
        return _read_varint(rest, cython.address(request.takes_doubt), 1)
    if tag == _TTL and _read_fixed(rest, cython.address(number), 8):
        memcpy(cython.address(request.ttl), cython.address(number), 8)
        return True
    return tag == _ID and _read_varint(rest, cython.address(request.id), 9)


@cython.cfunc
@cython.inline
def _read_bytes(rest: cython.pointer[Span], span: cython.pointer[Span]) -> bint:
    size: ulonglong = 0
    if not _read_varint(rest, cython.address(size), 4) or size > rest.size:
        return False
    span.data, span.size = rest.data, size
    _skip(rest, size)
    return True


@cython.cfunc
@cython.inline
def _read_varint(rest: cython.pointer[Span], number: cython.p_ulonglong, longest: size_t) -> bint:
    number[0] = 0
    at: size_t
    for at in range(min(longest, rest.size)):
        byte: ulonglong = rest.data[at]
        number[0] |= (byte & 0x7F) << 7 * at
        if byte < 0x80:
            _skip(rest, at + 1)
            return True
    return False


@cython.cfunc
@cython.inline
def _read_fixed(rest: cython.pointer[Span], number: cython.p_ulonglong, size: size_t) -> bint:
    if rest.size < size:
        return False
    number[0] = 0
    at: size_t
    for at in range(size):
        byte: ulonglong = rest.data[at]
        number[0] |= byte << 8 * at
    _skip(rest, size)
    return True


@cython.cfunc
@cython.inline
def _skip(rest: cython.pointer[Span], size: size_t) -> cython.void:
    rest.data += size
    rest.size -= size


@cython.cfunc
@cython.inline
def _varint_size(number: ulonglong) -> uint:
    size: uint = 1
    while number >= 0x80:
        number >>= 7
        size += 1
    return size


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _write_varint(out: p_uchar, number: ulonglong, size: uint) -> cython.void:
    at: uint
    for at in range(size):
        out[at] = number >> 7 * at & 0x7F | (0x80 if at + 1 < size else 0)
