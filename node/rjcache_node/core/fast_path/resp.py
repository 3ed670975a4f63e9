"""The Redis protocol's usual spellings, read and written with no Python object. This is compiled.

It reads bytes from the network, and takes only what it is sure that `resp.parser` reads the same
way. A writer's caller sees to it that the output has room.
"""

import cython
from cython import bint, p_uchar, size_t, uchar, ulonglong
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.rjcache_node.core.fast_path.plain_messages import Span
from cython.cimports.rjcache_node.core.fast_path.resp import MOST_WORDS, Output, Scanned
from cython.cimports.rjcache_node.core.store.packed.records import Bytes

_STAR = cython.declare(uchar, ord("*"))
_DOLLAR = cython.declare(uchar, ord("$"))
_MINUS = cython.declare(uchar, ord("-"))
_ZERO = cython.declare(uchar, ord("0"))
_CR = cython.declare(uchar, ord("\r"))
_LF = cython.declare(uchar, ord("\n"))
_LOWER_CASE = cython.declare(uchar, ord("a") - ord("A"))
_A, _Z = cython.declare(uchar, ord("a")), cython.declare(uchar, ord("z"))
# A length with more digits is left to the parser, which has the limits.
_LENGTH_DIGITS = cython.declare(size_t, 5)
# The sum of two numbers of so many digits still fits in 64 bits.
_NUMBER_DIGITS = cython.declare(size_t, 18)


@cython.cfunc
@cython.exceptval(check=False)
def scan(data: Span, command: cython.pointer[Scanned]) -> bint:
    """Whether `data` begins with a whole command."""
    at: size_t = _read_length(data, 0, _STAR, cython.address(command.count))
    if not at or not 0 < command.count <= MOST_WORDS:
        return False
    index: size_t
    size: size_t = 0
    for index in range(command.count):
        at = _read_length(data, at, _DOLLAR, cython.address(size))
        if not at or not _is_line_end(data, at + size):
            return False
        command.words[index] = Span(data=data.data + at, size=size)
        at += size + 2
    command.size = at
    return True


@cython.cfunc
@cython.exceptval(check=False)
def packed_word(word: Span) -> ulonglong:
    """Up to eight letters as one number, whatever their case. 0 for any other word."""
    packed: ulonglong = 0
    at: size_t
    for at in range(word.size if word.size <= 8 else 0):
        letter: uchar = word.data[at] | _LOWER_CASE
        if not _A <= letter <= _Z:
            return 0
        packed = packed << 8 | letter
    return packed


@cython.cfunc
@cython.exceptval(check=False)
def read_integer(text: Span, number: cython.pointer[int64_t]) -> bint:
    """As `integers.parse_integer`, but False also for one of 19 digits."""
    first: size_t = text.size > 0 and text.data[0] == _MINUS
    if not first < text.size <= first + _NUMBER_DIGITS:
        return False
    if text.data[first] == _ZERO and text.size > 1:
        return False
    total: int64_t = 0
    at: size_t
    for at in range(first, text.size):
        if not _is_digit(text.data[at]):
            return False
        total = total * 10 + text.data[at] - _ZERO
    number[0] = -total if first else total
    return True


@cython.cfunc
@cython.exceptval(check=False)
def write_digits(out: p_uchar, number: int64_t) -> size_t:
    """Returns how many bytes that took."""
    size: size_t = 1 + (number < 0)
    rest: int64_t = -number if number < 0 else number
    shorter: int64_t = rest // 10
    while shorter:
        size, shorter = size + 1, shorter // 10
    out[0] = _MINUS
    at: size_t
    for at in range(size - (number < 0)):
        out[size - 1 - at], rest = _ZERO + rest % 10, rest // 10
    return size


@cython.cfunc
@cython.exceptval(check=False)
def put(output: cython.pointer[Output], data: Bytes, size: size_t) -> cython.void:
    memcpy(output.data + output.size, data, size)
    output.size += size


@cython.cfunc
@cython.exceptval(check=False)
def put_number(output: cython.pointer[Output], mark: uchar, number: int64_t) -> cython.void:
    """A line, such as an integer's or the one that begins a value."""
    output.data[output.size] = mark
    output.size += 1 + write_digits(output.data + output.size + 1, number)
    put(output, b"\r\n", 2)


@cython.cfunc
@cython.exceptval(check=False)
def put_nil(output: cython.pointer[Output], protocol: cython.int) -> cython.void:
    if protocol == 3:
        put(output, b"_\r\n", 3)
    else:
        put(output, b"$-1\r\n", 5)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _read_length(data: Span, at: size_t, mark: uchar, length: cython.pointer[size_t]) -> size_t:
    """Returns where the line after it begins, or 0."""
    if at >= data.size or data.data[at] != mark:
        return 0
    first: size_t = at + 1
    total: size_t = 0
    at = first
    while at < data.size and at < first + _LENGTH_DIGITS and _is_digit(data.data[at]):
        total = total * 10 + data.data[at] - _ZERO
        at += 1
    if at == first or (data.data[first] == _ZERO and at > first + 1) or not _is_line_end(data, at):
        return 0
    length[0] = total
    return at + 2


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _is_line_end(data: Span, at: size_t) -> bint:
    is_end: bint = at + 2 <= data.size and data.data[at] == _CR and data.data[at + 1] == _LF
    return is_end


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _is_digit(byte: uchar) -> bint:
    return _ZERO <= byte <= _ZERO + 9
