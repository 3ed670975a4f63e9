"""The commonest Redis commands, from their bytes to their replies' bytes. This is compiled.

Making Python objects of a command's words would cost as much as all the rest of it. So this repeats
the usual case of some functions in `commands/`, and leaves everything else to them, with nothing
changed: each error, and each option that is rare. A fuzzer compares the two.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython import bint, double, size_t, uchar, ulonglong
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.rjcache_node.core.commands.command import Command
from cython.cimports.rjcache_node.core.fast_path.common import (
    ELSEWHERE,
    HERE,
    KEY_SPACE,
    LARGEST_REPLY,
    LARGEST_VALUE,
    UNCLEAR,
    Place,
)
from cython.cimports.rjcache_node.core.fast_path.compiled import CompiledFastPath
from cython.cimports.rjcache_node.core.fast_path.one_key import OneKey
from cython.cimports.rjcache_node.core.fast_path.plain_messages import Span
from cython.cimports.rjcache_node.core.fast_path.resp import (
    LONGEST_NUMBER,
    OUTPUT_SPACE,
    packed_word,
    put,
    put_nil,
    put_number,
    read_integer,
    scan,
    write_digits,
)
from cython.cimports.rjcache_node.core.store.packed.records import Record, note_use, payload_of

from rjcache._core import limits
from rjcache.v1.cache_pb2 import ENCODING_BYTES, ENCODING_INTEGER, ENCODING_TEXT
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.store.entry import FIRST_COLLECTION

_NAMES = (
    b"GET SET DEL MGET SETEX PSETEX EXISTS EXPIRE PEXPIRE UNLINK INCR INCRBY DECR DECRBY".split()
)
_GET = cython.declare(cython.int, _NAMES.index(b"GET"))
_SET = cython.declare(cython.int, _NAMES.index(b"SET"))
_DEL = cython.declare(cython.int, _NAMES.index(b"DEL"))
_MGET = cython.declare(cython.int, _NAMES.index(b"MGET"))
_SETEX = cython.declare(cython.int, _NAMES.index(b"SETEX"))
_PSETEX = cython.declare(cython.int, _NAMES.index(b"PSETEX"))
_EXISTS = cython.declare(cython.int, _NAMES.index(b"EXISTS"))
_EXPIRE = cython.declare(cython.int, _NAMES.index(b"EXPIRE"))
_PEXPIRE = cython.declare(cython.int, _NAMES.index(b"PEXPIRE"))
_UNLINK = cython.declare(cython.int, _NAMES.index(b"UNLINK"))
_INCR = cython.declare(cython.int, _NAMES.index(b"INCR"))
_INCRBY = cython.declare(cython.int, _NAMES.index(b"INCRBY"))
_DECR = cython.declare(cython.int, _NAMES.index(b"DECR"))
_DECRBY = cython.declare(cython.int, _NAMES.index(b"DECRBY"))
_EX = cython.declare(ulonglong, int.from_bytes(b"ex"))
_PX = cython.declare(ulonglong, int.from_bytes(b"px"))
_NX = cython.declare(ulonglong, int.from_bytes(b"nx"))
_XX = cython.declare(ulonglong, int.from_bytes(b"xx"))

_BYTES = cython.declare(uchar, ENCODING_BYTES)
_INTEGER = cython.declare(uchar, ENCODING_INTEGER)
_TEXT = cython.declare(uchar, ENCODING_TEXT)
_FIRST_COLLECTION = cython.declare(uchar, FIRST_COLLECTION)
_MAX_KEY = cython.declare(size_t, limits.MAX_KEY)
_LONGEST_TIME = cython.declare(int64_t, 10**12)


@cython.final
@cython.cclass
class CommonCommands:
    """Call `recognise`, then `name_keys` or the fast path's `_begin_with`, `locate` and `apply`."""

    if TYPE_CHECKING:
        scanned: Any
        output: Any
        _names: list[int]
        _keys: cython.p_uchar
        _value: cython.p_uchar

    def __init__(self, fast_path: CompiledFastPath) -> None:
        self._fast_path = fast_path
        self._key = OneKey(fast_path)
        self._rows = [COMMANDS[name] for name in _NAMES]
        for kind, name in enumerate(_NAMES):
            self._names[kind] = int.from_bytes(name.lower())

    @cython.cfunc
    def recognise(self, data: Span) -> Command | None:
        """The table's row, if `data` begins with one of these commands, on one key or an MGET."""
        if not scan(data, cython.address(self.scanned)):
            return None
        name: ulonglong = packed_word(self.scanned.words[0])
        kind: cython.int = 0
        while kind < len(self._rows) and self._names[kind] != name:
            kind += 1
        self._kind = kind
        if kind == len(self._rows) or not _is_usual_count(kind, self.scanned.count):
            return None
        return self._rows[kind]

    @cython.cfunc
    @cython.exceptval(check=False)
    def name_keys(self, prefix: Span) -> bint:
        """Give the fast path the command's keys, in this namespace. False if one is malformed."""
        request = cython.address(self._fast_path._request)
        request.key_count = self.scanned.count - 1 if self._kind == _MGET else 1
        used: size_t = 0
        at: size_t
        for at in range(request.key_count):
            given: Span = self.scanned.words[1 + at]
            size: size_t = prefix.size + given.size
            if not 0 < given.size <= _MAX_KEY or used + size > KEY_SPACE:
                return False
            memcpy(self._keys + used, prefix.data, prefix.size)
            memcpy(self._keys + used + prefix.size, given.data, given.size)
            request.items[at].key.data, request.items[at].key.size = self._keys + used, size
            used += size
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def is_get(self) -> bint:
        return self._kind == _GET

    @cython.cfunc
    @cython.exceptval(check=False)
    def is_mget(self) -> bint:
        return self._kind == _MGET

    @cython.cfunc
    @cython.exceptval(check=False)
    def asks_for_old_value(self) -> bint:
        """Whether it may be a SET with GET, which is the only option that begins with a G."""
        at: size_t
        for at in range(3, self.scanned.count if self._kind == _SET else 0):
            if self.scanned.words[at].size and self.scanned.words[at].data[0] in b"Gg":
                return True
        return False

    @cython.cfunc
    @cython.exceptval(UNCLEAR, check=True)
    def locate(self, now: double) -> Place:
        fast_path = self._fast_path
        if not fast_path._is_serving(now):
            return UNCLEAR
        if fast_path._are_at_home():
            return HERE
        return UNCLEAR if fast_path._owns(fast_path._cell_of(0)) else ELSEWHERE

    @cython.cfunc
    def apply(self, protocol: cython.int, now: double) -> bint:
        """For keys that are here. Adds the reply to `output`, or else changes nothing."""
        if self.output.size + LONGEST_NUMBER > OUTPUT_SPACE:
            return False
        if self._kind in (_GET, _MGET):
            return self._get(protocol, self._kind == _MGET, now)
        is_read: bint = self._kind == _EXISTS
        if not (self._key.find_live(not is_read, now) and self._apply_to_found(protocol, now)):
            return False
        self._fast_path._count(is_read)
        return True

    @cython.cfunc
    def get(self, protocol: cython.int, now: double) -> bint:
        """As `apply`, for a GET of the fast path's one key."""
        return self._get(protocol, False, now)

    @cython.cfunc
    def _get(self, protocol: cython.int, is_array: bint, now: double) -> bint:
        request, output = cython.address(self._fast_path._request), cython.address(self.output)
        if not self._fast_path._find_all(now, None):
            return False
        end: size_t = output.size + LONGEST_NUMBER
        at: size_t
        record: Record
        for at in range(request.key_count):
            record = request.items[at].found
            # For a command, finding an entry that has expired is no use of it.
            if record and record.expires <= now:
                record = request.items[at].found = cython.NULL
            size: size_t = record.payload_size if record else 0
            end += size + LONGEST_NUMBER
            if size > LARGEST_VALUE or end > output.size + LARGEST_REPLY or end > OUTPUT_SPACE:
                return False
        self._fast_path._use_all(now)
        if is_array:
            put_number(output, ord("*"), request.key_count)
        for at in range(request.key_count):
            record = request.items[at].found
            if record:
                put_number(output, ord("$"), record.payload_size)
                put(output, payload_of(record), record.payload_size)
                put(output, b"\r\n", 2)
            else:
                put_nil(output, protocol)
        return True

    @cython.cfunc
    def _apply_to_found(self, protocol: cython.int, now: double) -> bint:
        kind, words = self._kind, self.scanned.words
        found: Record = self._fast_path._request.items[0].found
        expires: double
        number: int64_t = 1
        if kind == _SET:
            return self._set(protocol, now)
        if kind in (_SETEX, _PSETEX):
            expires = _expiry(words[2], kind == _SETEX, now)
            return expires > now and self._store(words[3], expires, now)
        if kind in (_EXPIRE, _PEXPIRE):
            expires = _expiry(words[2], kind == _EXPIRE, now)
            return expires > now and self._expire(expires, now)
        if kind in (_INCRBY, _DECRBY) and not read_integer(words[2], cython.address(number)):
            return False
        if kind in (_INCR, _INCRBY, _DECR, _DECRBY):
            return self._add(number if kind in (_INCR, _INCRBY) else -number, now)
        put_number(cython.address(self.output), ord(":"), found != cython.NULL)
        if kind != _EXISTS:
            self._fast_path._end_fill(0)
        if found and kind == _EXISTS:
            note_use(found)
        elif found:
            self._key.remove()
        return True

    @cython.cfunc
    def _set(self, protocol: cython.int, now: double) -> bint:
        words, count = self.scanned.words, self.scanned.count
        expires: double = INFINITY
        condition: ulonglong = 0
        at: size_t = 3
        while at < count:
            option: ulonglong = packed_word(words[at])
            if option in (_NX, _XX) and not condition:
                condition, at = option, at + 1
            elif option in (_EX, _PX) and expires == INFINITY and at + 1 < count:
                expires, at = _expiry(words[at + 1], option == _EX, now), at + 2
            else:
                return False
        if expires <= now or words[2].size > self._fast_path._max_value:
            return False
        found: Record = self._fast_path._request.items[0].found
        if condition != (_NX if found else _XX):
            return self._store(words[2], expires, now)
        self._fast_path._end_fill(0)
        if found:
            note_use(found)
        put_nil(cython.address(self.output), protocol)
        return True

    @cython.cfunc
    def _store(self, value: Span, expires: double, now: double) -> bint:
        fast_path = self._fast_path
        if value.size > fast_path._max_value or not self._key.has_room_for(value.size):
            return False
        fast_path._end_fill(0)
        fast_path._write(0, value, _BYTES, fast_path._versions.take(), expires, now)
        put(cython.address(self.output), b"+OK\r\n", 5)
        return True

    @cython.cfunc
    def _add(self, delta: int64_t, now: double) -> bint:
        fast_path = self._fast_path
        found: Record = fast_path._request.items[0].found
        number: int64_t = 0
        kind: uchar = _INTEGER
        expires: double = INFINITY
        if found:
            old: Span = Span(data=payload_of(found), size=found.payload_size)
            if found.kind >= _FIRST_COLLECTION or not read_integer(old, cython.address(number)):
                return False
            kind = found.kind if found.kind in (_INTEGER, _TEXT) else _BYTES
            expires = found.expires
        size: size_t = write_digits(self._value, number + delta)
        total: Span = Span(data=cython.address(self._value[0]), size=size)
        if total.size > fast_path._max_value:
            return False
        fast_path._end_fill(0)
        fast_path._write(0, total, kind, fast_path._versions.take(), expires, now)
        put_number(cython.address(self.output), ord(":"), number + delta)
        return True

    @cython.cfunc
    def _expire(self, expires: double, now: double) -> bint:
        found: Record = self._fast_path._request.items[0].found
        if found:
            if found.payload_size > LARGEST_VALUE:
                return False
            # A copy, since the store may move the record as it writes.
            memcpy(self._value, payload_of(found), found.payload_size)
            value: Span = Span(data=cython.address(self._value[0]), size=found.payload_size)
            self._fast_path._write(0, value, found.kind, found.version, expires, now)
        put_number(cython.address(self.output), ord(":"), found != cython.NULL)
        return True


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _is_usual_count(kind: cython.int, count: size_t) -> bint:
    if kind in (_SET, _MGET):
        return count >= (3 if kind == _SET else 2)
    if kind in (_SETEX, _PSETEX):
        return count == 4
    return count == (3 if kind in (_EXPIRE, _PEXPIRE, _INCRBY, _DECRBY) else 2)


@cython.cfunc
@cython.exceptval(check=False)
def _expiry(time: Span, is_seconds: bint, now: double) -> double:
    """As `arguments.expiry`. For any time but a plain one in the future, it is `now`."""
    count: int64_t = 0
    if not (read_integer(time, cython.address(count)) and 0 < count <= _LONGEST_TIME):
        return now
    return now + cython.cast(double, count) * (1000 if is_seconds else 1) / 1000.0
