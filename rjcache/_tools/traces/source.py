"""From bytes to lines: compression and encoding, both told by content."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rjcache._tools.traces.model import LONGEST_LINE, Line, TraceError

_HEAD = 64
_BLOCK = 2**15
_UNDECODED = re.compile("[\\udc80-\\udcff]")

_DECOMPRESSORS: dict[bytes, Callable[[Any], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it through `zstd -dc`",
}
# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(
    stream: io.BufferedIOBase, encoding: str | None, note: Callable[[str], None]
) -> Iterator[Line]:
    """Those that are not blank, as `Text.pieces` has them."""
    number, unfinished, is_legacy = 1, "", False

    def mended(number: int, line: str) -> Line:
        nonlocal is_legacy
        if "\0" in line:
            raise TraceError(f"line {number} has a NUL byte, so this is not a text log")
        if _UNDECODED.search(line):
            if encoding:
                raise TraceError(f"line {number} is not {encoding}: check --encoding")
            if not is_legacy:
                note(
                    f"line {number} is not UTF-8, so such bytes were read as cp1252; "
                    "--encoding names another code page"
                )
            is_legacy = True
            line = _UNDECODED.sub(_as_cp1252, line)
        # Files that were joined have a mark at each seam.
        return number, line.removeprefix("\ufeff")

    try:
        with _decoded(_decompressed(stream), encoding) as text:
            # A block at a time, so that a run of blank lines costs next to nothing.
            for block in itertools.chain(iter(lambda: text.read(_BLOCK), ""), "\n"):
                block = unfinished + block
                if block.isspace():
                    number, unfinished = number + block.count("\n"), block.rpartition("\n")[2][:1]
                    continue
                *whole, unfinished = block.split("\n")
                lines: Iterable[Line] = enumerate(whole, number)
                number += len(whole)
                if len(unfinished) >= LONGEST_LINE:
                    lines, unfinished = [*lines, (number, unfinished)], ""
                if "\0" in block or not block.isascii():
                    lines = itertools.starmap(mended, lines)
                yield from (line for line in lines if line[1] and not line[1].isspace())
    except EOFError:
        raise TraceError(f"the compressed data is cut short after line {number - 1}") from None
    except (OSError, zlib.error, lzma.LZMAError, UnicodeError) as error:
        raise TraceError(f"cannot be read past line {number - 1}: {error}") from None


def _as_cp1252(undecoded: re.Match[str]) -> str:
    # The five bytes that cp1252 lacks stay escaped, so that they stay distinct.
    return undecoded[0].encode(errors="surrogateescape").decode("cp1252", "surrogateescape")


def _decompressed(stream: io.BufferedIOBase) -> io.BufferedIOBase:
    head, stream = _peek(stream)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, head):
            return decompress(stream)
    for magic, advice in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise TraceError(f"this is {advice}")
    return stream


def _decoded(stream: io.BufferedIOBase, chosen: str | None) -> io.TextIOWrapper:
    head, whole = _peek(stream)
    encoding = chosen or _encoding(head)
    errors = "surrogateescape" if chosen or encoding == "utf-8" else "strict"
    try:
        return io.TextIOWrapper(whole, encoding, errors)
    except LookupError:
        raise TraceError(f"--encoding {encoding!r} is not a known text encoding") from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: in mostly Latin text, every other byte is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"


def _peek(stream: io.BufferedIOBase) -> tuple[bytes, io.BufferedReader]:
    """The first bytes, and a stream that still has them. A pipe's own `peek` may give too few."""
    head = stream.read(_HEAD)
    return head, io.BufferedReader(_Rejoined(head, stream))


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
