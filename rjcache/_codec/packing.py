"""The default serializer: MessagePack, extended so that every value keeps its type.

Users have data stored in this format, so it may gain extension codes but never change one.
docs/reference/values.md specifies it.
"""

from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Context, Decimal, InvalidOperation
from typing import Any
from uuid import UUID

import msgpack

from rjcache._codec import times
from rjcache._codec.classes import Classes, kind_of

MAX_DEPTH = 100

_TUPLE = 1
_SET = 2
_BIG_INTEGER = 3
_DECIMAL = 4
_UUID = 5
_DATE = 6
_DATETIME = 7
_SURROGATE_TEXT = 8
_TIMEDELTA = 9
_TIME = 10
_FROZENSET = 11
_BYTEARRAY = 12
_INSTANCE = 13

_NATIVE_INTEGERS = range(-(2**63), 2**64)
_SMALL_MESSAGE = 4096
# The caller's context could change the exponent's letter, or turn damaged text into NaN.
_DECIMAL_CONTEXT = Context(capitals=1, traps=[InvalidOperation])

# A tuple, a set or an instance is an array led by a marker. Packing its items inside an extension
# would take one parser, and a copy of the data, for each level.
_MARKED_TYPES: dict[int, type] = {_TUPLE: tuple, _SET: set, _FROZENSET: frozenset}
_MARKERS: dict[type, bytes] = {
    kind: msgpack.packb(msgpack.ExtType(code, b"")) for code, kind in _MARKED_TYPES.items()
}
_CONTAINERS = frozenset({dict, list, *_MARKERS})
_PLAIN = frozenset({type(None), bool, float, bytes, str, int})


def pack(value: Any, classes: Classes) -> bytes:
    """Serialize, or raise TypeError if an equal value of the same types would not come back."""
    writer = _Writer(classes)
    writer.write(value)
    return bytes(writer.output)


def unpack(data: bytes, classes: Classes) -> Any:
    """Deserialize, running no code. Damaged data raises whatever its parser does."""
    if len(data) > _SMALL_MESSAGE:
        _check_complete(data)
    tree = msgpack.unpackb(data, use_list=False, object_pairs_hook=list, strict_map_key=False)
    return _restore(tree, 0, classes)


class _Writer:
    def __init__(self, classes: Classes) -> None:
        self._listed = classes.by_class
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
        elif kind in _CONTAINERS or kind in self._listed:
            self._write_container(value)
        elif kind in _DUMPERS:
            code, dump = _DUMPERS[kind]
            self._write_extension(code, dump(value))
        else:
            raise TypeError(_why_refused(kind))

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
            marker, items = self._take_apart(container)
            self.output += self._packer.pack_array_header(len(items) + bool(marker)) + marker
            for item in items:
                self.write(item)
        self._enclosing.remove(id(container))

    def _take_apart(self, container: Any) -> tuple[bytes, Sequence[Any]]:
        if (listed := self._listed.get(type(container))) is None:
            return _MARKERS.get(type(container), b""), tuple(container)
        marker = self._packer.pack(msgpack.ExtType(_INSTANCE, listed.tag))
        return marker, listed.kind.parts(container)


def _why_refused(kind: type) -> str:
    name = kind.__qualname__
    if kind_of(kind):
        advice = f"pass types=[{name}] to the client"
    else:
        advice = (
            "convert it to None, bool, int, float, str, bytes, bytearray, list, tuple, set, "
            "frozenset, dict, datetime, date, time, timedelta, Decimal or UUID (not a subclass)"
        )
    return f'cannot store a value of type {name}: {advice}, or pass serializer="pickle"'


def _check_complete(data: bytes) -> None:
    # unpackb allocates each array from its header, so nested false headers could claim gigabytes.
    scanner = msgpack.Unpacker(max_buffer_size=len(data))
    scanner.feed(data)
    scanner.skip()


def _restore(node: Any, depth: int, classes: Classes) -> Any:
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
        return {_restore(key, depth, classes): _restore(item, depth, classes) for key, item in node}
    first = node[0] if node else None
    if isinstance(first, msgpack.ExtType):
        if first.code == _INSTANCE:
            return classes.build(first.data, [_restore(item, depth, classes) for item in node[1:]])
        if first.code in _MARKED_TYPES and not first.data:
            return _MARKED_TYPES[first.code]([_restore(item, depth, classes) for item in node[1:]])
    return [_restore(item, depth, classes) for item in node]


def _dump_text(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _load_text(payload: bytes) -> str:
    return payload.decode("utf-8", "surrogatepass")


_DUMPERS: dict[type, tuple[int, Callable[[Any], bytes]]] = {
    int: (_BIG_INTEGER, lambda number: number.to_bytes(number.bit_length() // 8 + 1, signed=True)),
    Decimal: (_DECIMAL, lambda number: _DECIMAL_CONTEXT.to_sci_string(number).encode()),
    UUID: (_UUID, lambda uuid: uuid.bytes),
    date: (_DATE, times.dump_date),
    datetime: (_DATETIME, times.dump_datetime),
    timedelta: (_TIMEDELTA, times.dump_timedelta),
    time: (_TIME, times.dump_time),
    bytearray: (_BYTEARRAY, bytes),
}
_LOADERS: dict[int, Callable[[bytes], Any]] = {
    _BIG_INTEGER: lambda payload: int.from_bytes(payload, signed=True),
    _DECIMAL: lambda payload: Decimal(payload.decode("ascii"), _DECIMAL_CONTEXT),
    _UUID: lambda payload: UUID(bytes=payload),
    _DATE: times.load_date,
    _DATETIME: times.load_datetime,
    _SURROGATE_TEXT: _load_text,
    _TIMEDELTA: times.load_timedelta,
    _TIME: times.load_time,
    _BYTEARRAY: bytearray,
}
