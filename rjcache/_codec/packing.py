"""The default serializer: MessagePack, extended so that every value keeps its type.

Users have data stored in this format, so it may gain extension codes but never change one.
docs/reference/values.md specifies it.
"""

import struct
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone, tzinfo
from decimal import Context, Decimal, InvalidOperation
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack

MAX_DEPTH = 100

_TUPLE = 1
_SET = 2
_BIG_INTEGER = 3
_DECIMAL = 4
_UUID = 5
_DATE = 6
_DATETIME = 7
_SURROGATE_TEXT = 8

_FIXED_OFFSET = b"O"
_NAMED_OFFSET = b"N"
_IANA_ZONE = b"Z"

_DATE_FIELDS = struct.Struct(">HBB")
_DATETIME_FIELDS = struct.Struct(">HBBBBBIB")
_OFFSET_FIELD = struct.Struct(">q")
_MICROSECOND = timedelta(microseconds=1)
_NATIVE_INTEGERS = range(-(2**63), 2**64)
_SMALL_MESSAGE = 4096
# The caller's context could change the exponent's letter, or turn damaged text into NaN.
_DECIMAL_CONTEXT = Context(capitals=1, traps=[InvalidOperation])

# A tuple or a set is an array led by a marker. Packing its items inside an extension would take
# one parser, and a copy of the data, for each level.
_MARKERS: dict[type, bytes] = {
    tuple: msgpack.packb(msgpack.ExtType(_TUPLE, b"")),
    set: msgpack.packb(msgpack.ExtType(_SET, b"")),
}
_MARKED_TYPES = {_TUPLE: tuple, _SET: set}
_CONTAINERS = frozenset({dict, list, tuple, set})
_PLAIN = frozenset({type(None), bool, float, bytes, str, int})


def pack(value: Any) -> bytes:
    """Serialize, or raise TypeError if an equal value of the same types would not come back."""
    writer = _Writer()
    writer.write(value)
    return bytes(writer.output)


def unpack(data: bytes) -> Any:
    """Deserialize, running no code. Damaged data raises whatever its parser does."""
    if len(data) > _SMALL_MESSAGE:
        _check_complete(data)
    tree = msgpack.unpackb(data, use_list=False, object_pairs_hook=list, strict_map_key=False)
    return _restore(tree, 0)


class _Writer:
    def __init__(self) -> None:
        self.output = bytearray()
        self._packer = msgpack.Packer(buf_size=256)
        self._enclosing: set[int] = set()

    def write(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN and (kind is not int or value in _NATIVE_INTEGERS):
            try:
                self.output += self._packer.pack(value)
            except UnicodeEncodeError:
                self._write_extension(_SURROGATE_TEXT, _dump_text(value))
        elif kind in _CONTAINERS:
            self._write_container(value)
        elif kind in _DUMPERS:
            code, dump = _DUMPERS[kind]
            self._write_extension(code, dump(value))
        else:
            raise TypeError(
                f"cannot store a value of type {kind.__qualname__}: convert it to None, bool, int, "
                "float, str, bytes, list, tuple, set, dict, datetime, date, Decimal or UUID "
                '(not a subclass), or pass serializer="pickle"'
            )

    def _write_extension(self, code: int, payload: bytes) -> None:
        self.output += self._packer.pack(msgpack.ExtType(code, payload))

    def _write_container(self, container: Any) -> None:
        if id(container) in self._enclosing:
            raise TypeError(
                "cannot store a value that contains itself: "
                'break the cycle, or pass serializer="pickle"'
            )
        if len(self._enclosing) == MAX_DEPTH:
            raise TypeError(f"cannot store a value nested more than {MAX_DEPTH} deep: flatten it")
        self._enclosing.add(id(container))
        # The copies keep each header's count true while another thread changes the container.
        if type(container) is dict:
            pairs = container.copy()
            self.output += self._packer.pack_map_header(len(pairs))
            for key, item in pairs.items():
                self.write(key)
                self.write(item)
        else:
            items = tuple(container)
            marker = _MARKERS.get(type(container), b"")
            self.output += self._packer.pack_array_header(len(items) + bool(marker)) + marker
            for item in items:
                self.write(item)
        self._enclosing.remove(id(container))


def _check_complete(data: bytes) -> None:
    # unpackb allocates each array from its header, so nested false headers could claim gigabytes.
    scanner = msgpack.Unpacker(max_buffer_size=len(data))
    scanner.feed(data)
    scanner.skip()


def _restore(node: Any, depth: int) -> Any:
    """Turn a parsed tree, whose arrays are tuples and whose maps are lists of pairs, to a value."""
    kind = type(node)
    if kind in _PLAIN:
        return node
    if kind is msgpack.ExtType and node.code in _LOADERS:
        return _LOADERS[node.code](node.data)
    if kind is not tuple and kind is not list:
        code = node.code if kind is msgpack.ExtType else -1
        raise ValueError(f"unknown or misplaced extension {code}")
    if depth == MAX_DEPTH:
        raise ValueError(f"nested more than {MAX_DEPTH} deep")
    depth += 1
    if kind is list:
        return {_restore(key, depth): _restore(item, depth) for key, item in node}
    first = node[0] if node else None
    if isinstance(first, msgpack.ExtType) and first.code in _MARKED_TYPES and not first.data:
        return _MARKED_TYPES[first.code]([_restore(item, depth) for item in node[1:]])
    return [_restore(item, depth) for item in node]


def _dump_text(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _load_text(payload: bytes) -> str:
    return payload.decode("utf-8", "surrogatepass")


def _dump_datetime(moment: datetime) -> bytes:
    day = moment.year, moment.month, moment.day
    time = moment.hour, moment.minute, moment.second, moment.microsecond
    return _DATETIME_FIELDS.pack(*day, *time, moment.fold) + _dump_zone(moment)


def _load_datetime(payload: bytes) -> datetime:
    year, month, day, hour, minute, second, micro, fold = _DATETIME_FIELDS.unpack_from(payload)
    zone = _load_zone(payload[_DATETIME_FIELDS.size :])
    return datetime(year, month, day, hour, minute, second, micro, zone, fold=fold)


def _dump_zone(moment: datetime) -> bytes:
    zone = moment.tzinfo
    if zone is None:
        return b""
    if type(zone) is timezone:
        offset, name = zone.utcoffset(None), zone.tzname(None)
        field = _OFFSET_FIELD.pack(offset // _MICROSECOND)
        if name == timezone(offset).tzname(None):
            return _FIXED_OFFSET + field
        return _NAMED_OFFSET + field + _dump_text(name)
    if type(zone) is ZoneInfo and _is_same_in_zone(moment, zone.key):
        return _IANA_ZONE + zone.key.encode()
    raise TypeError(
        f"cannot store a datetime in the zone {zone!r}: convert it with astimezone() to a "
        'datetime.timezone or a ZoneInfo(key), or pass serializer="pickle"'
    )


def _is_same_in_zone(moment: datetime, key: str | None) -> bool:
    # A ZoneInfo that was read from a file has no key, or one that need not name its rules.
    try:
        return key is not None and moment.replace(tzinfo=ZoneInfo(key)) == moment
    except (KeyError, OSError, ValueError):
        return False


def _load_zone(payload: bytes) -> tzinfo | None:
    form, rest = payload[:1], payload[1:]
    if not form:
        return None
    if form == _IANA_ZONE:
        return ZoneInfo(rest.decode())
    if form == _FIXED_OFFSET:
        return timezone(_load_offset(rest))
    if form == _NAMED_OFFSET:
        size = _OFFSET_FIELD.size
        return timezone(_load_offset(rest[:size]), _load_text(rest[size:]))
    raise ValueError(f"unknown form of time zone {form!r}")


def _load_offset(field: bytes) -> timedelta:
    return timedelta(microseconds=_OFFSET_FIELD.unpack(field)[0])


_DUMPERS: dict[type, tuple[int, Callable[[Any], bytes]]] = {
    int: (_BIG_INTEGER, lambda number: number.to_bytes(number.bit_length() // 8 + 1, signed=True)),
    Decimal: (_DECIMAL, lambda number: _DECIMAL_CONTEXT.to_sci_string(number).encode()),
    UUID: (_UUID, lambda uuid: uuid.bytes),
    date: (_DATE, lambda day: _DATE_FIELDS.pack(day.year, day.month, day.day)),
    datetime: (_DATETIME, _dump_datetime),
}
_LOADERS: dict[int, Callable[[bytes], Any]] = {
    _BIG_INTEGER: lambda payload: int.from_bytes(payload, signed=True),
    _DECIMAL: lambda payload: Decimal(payload.decode("ascii"), _DECIMAL_CONTEXT),
    _UUID: lambda payload: UUID(bytes=payload),
    _DATE: lambda payload: date(*_DATE_FIELDS.unpack(payload)),
    _DATETIME: _load_datetime,
    _SURROGATE_TEXT: _load_text,
}
