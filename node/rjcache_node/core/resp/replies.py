# cython: annotation_typing=False
"""Replies in RESP2 and RESP3. This is compiled where there is a compiler."""

import re
from collections.abc import Mapping, Sequence

from rjcache._core.sizes import format_size

OK = b"+OK\r\n"
END = b"\r\n"
ZERO, ONE = b":0\r\n", b":1\r\n"
# By protocol.
NIL = {2: b"$-1\r\n", 3: b"_\r\n"}
NIL_ARRAY = {2: b"*-1\r\n", 3: b"_\r\n"}

# Formatting a length would take longer than finding the value did.
_BULK_HEADERS = tuple(b"$%d\r\n" % size for size in range(1024))
_ARRAY_HEADERS = tuple(b"*%d\r\n" % length for length in range(64))
_COUNTS = tuple(b":%d\r\n" % count for count in range(256))
_LONGEST_QUOTE = 128
_MINUS, _DIGIT_ZERO, _CR = bytearray(b"-0\r")
_LINE_BREAK = re.compile(r"[\r\n]")


class Refusal(Exception):
    """A command that was not carried out. Clients tell errors apart by `kind`."""

    def __init__(self, message: str, kind: str = "ERR") -> None:
        super().__init__(message)
        self.kind = kind
        self.reply = error(message, kind)


class WrongType(Refusal):
    def __init__(self) -> None:
        super().__init__("Operation against a key holding the wrong kind of value", "WRONGTYPE")


class RunRefused(Exception):
    """None of a run is carried out, and this is the reply to each of its commands."""

    def __init__(self, reply: bytes) -> None:
        self.reply = reply


def error(message: str, kind: str = "ERR") -> bytes:
    """On one line, whatever of the caller's it quotes."""
    line = _LINE_BREAK.sub(" ", message.rstrip("\r\n"))
    return f"-{kind} {line}\r\n".encode(errors="surrogateescape")


WRONG_TYPE = WrongType().reply


def too_large(limit: int) -> str:
    return f"the reply is over the limit of {format_size(limit)}: ask for less"


def quoted(text: bytes, longest: int = _LONGEST_QUOTE) -> str:
    """The start of what a caller sent, up to any NUL, for an error to give back."""
    return text[:longest].partition(b"\0")[0].decode(errors="surrogateescape")


def integer(number: int) -> bytes:
    return b":%d\r\n" % number


def count_reply(count: int) -> bytes:
    """As `integer`, and quicker for a number that is small and not negative."""
    return _COUNTS[count] if count < len(_COUNTS) else b":%d\r\n" % count


def bulk(value: bytes) -> bytes:
    return b"".join((bulk_header(len(value)), value, b"\r\n"))


def bulk_header(size: int) -> bytes:
    return _BULK_HEADERS[size] if size < len(_BULK_HEADERS) else b"$%d\r\n" % size


def append_bulk(reply: bytearray, value: bytes) -> None:
    reply += bulk_header(len(value))
    reply += value
    reply += END


def array_header(length: int) -> bytes:
    return _ARRAY_HEADERS[length] if length < len(_ARRAY_HEADERS) else b"*%d\r\n" % length


def array(replies: Sequence[bytes]) -> bytes:
    return b"".join([array_header(len(replies)), *replies])


def mapping(fields: Mapping[bytes, bytes], protocol: int) -> bytes:
    pairs = [bulk(name) + reply for name, reply in fields.items()]
    header = b"%%%d\r\n" % len(pairs) if protocol == 3 else array_header(2 * len(pairs))
    return header + b"".join(pairs)


def text(lines: bytes, protocol: int) -> bytes:
    return b"=" + bulk(b"txt:" + lines)[1:] if protocol == 3 else bulk(lines)


def split(replies: bytes) -> list[bytes]:
    """Whole replies, one after another, taken apart."""
    parts = []
    start = at = 0
    # Of the reply that has begun, counting those within it.
    missing = 1
    while at < len(replies):
        kind, count = replies[at], -1
        if kind in b"$=*~%" and replies[at + 1] != _MINUS:
            # Digit by digit, since one reply may list 100,000 members.
            count, at = 0, at + 1
            while replies[at] != _CR:
                count, at = 10 * count + replies[at] - _DIGIT_ZERO, at + 1
        else:
            at = replies.index(b"\r", at)
        at, missing = at + 2, missing - 1
        if count >= 0 and kind in b"$=":
            at += count + 2
        elif count >= 0:
            missing += 2 * count if kind in b"%" else count
        if not missing:
            parts.append(replies[start:at])
            start, missing = at, 1
    return parts
