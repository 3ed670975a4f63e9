# cython: annotation_typing=False
"""Replies in RESP2 and RESP3, which differ here only in nil, maps and text."""

import re
from collections.abc import Mapping, Sequence

OK = b"+OK\r\n"
END = b"\r\n"
NIL = {2: b"$-1\r\n", 3: b"_\r\n"}

# Formatting a length would take longer than finding the value did.
_BULK_HEADERS = tuple(b"$%d\r\n" % size for size in range(1024))
_LONGEST_QUOTE = 128
_LINE_BREAK = re.compile(r"[\r\n]")


class Refusal(Exception):
    """A command that was not carried out. Clients tell errors apart by `kind`."""

    def __init__(self, message: str, kind: str = "ERR") -> None:
        super().__init__(message)
        self.kind = kind
        self.reply = error(message, kind)


def error(message: str, kind: str = "ERR") -> bytes:
    """On one line, whatever of the caller's it quotes."""
    line = _LINE_BREAK.sub(" ", message.rstrip("\r\n"))
    return f"-{kind} {line}\r\n".encode(errors="surrogateescape")


def quoted(text: bytes, longest: int = _LONGEST_QUOTE) -> str:
    """The start of what a caller sent, up to any NUL, for an error to give back."""
    return text[:longest].partition(b"\0")[0].decode(errors="surrogateescape")


def integer(number: int) -> bytes:
    return b":%d\r\n" % number


def bulk(value: bytes) -> bytes:
    size = len(value)
    header = _BULK_HEADERS[size] if size < len(_BULK_HEADERS) else bulk_header(size)
    return b"".join((header, value, b"\r\n"))


def bulk_header(size: int) -> bytes:
    return b"$%d\r\n" % size


def append_bulk(reply: bytearray, value: bytes) -> None:
    reply += bulk_header(len(value))
    reply += value
    reply += END


def array_header(length: int) -> bytes:
    return b"*%d\r\n" % length


def array(replies: Sequence[bytes]) -> bytes:
    return b"".join([array_header(len(replies)), *replies])


def mapping(fields: Mapping[bytes, bytes], protocol: int) -> bytes:
    pairs = [bulk(name) + reply for name, reply in fields.items()]
    header = b"%%%d\r\n" % len(pairs) if protocol == 3 else array_header(2 * len(pairs))
    return header + b"".join(pairs)


def text(lines: bytes, protocol: int) -> bytes:
    return b"=" + bulk(b"txt:" + lines)[1:] if protocol == 3 else bulk(lines)
