"""CSV and its relatives: a header that names the columns, then one request a row."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from rjcache._traces.model import Layout, Request, Text, TraceError, excerpt, key_bytes

_DELIMITERS = ",\t;|"
_NO_SIZE = frozenset({"", "-", "na", "n/a", "null", "none", "nan"})
_THOUSANDS = re.compile(r"\d{1,3}([\s',])\d{3}(?:\1\d{3})*")
# Not three zeros: 1.000 may be a thousand.
_WHOLE = re.compile(r"\+?(\d{1,18})(?:[.,]00?)?")
_EXPONENT = re.compile(r"\d(?:\.\d+)?[eE]\+?\d\d?")


class _Header(NamedTuple):
    # The number of lines above it.
    offset: int
    delimiter: str
    names: list[str]


def recognises(text: Text, layout: Layout) -> bool:
    """Also true for a table with no usable header, whose rows must not be taken for keys."""
    if layout.key_column or layout.size_column or _find_header(text, layout):
        return True
    lines = [line for line in text.head if line.strip()]
    # Keys often have a bar in them.
    for delimiter in _DELIMITERS if text.named_as_table else _DELIMITERS.replace("|", ""):
        widths = Counter(line.strip().count(delimiter) for line in lines)
        if any(width and count > len(lines) / 2 for width, count in widths.items()):
            return True
    return False


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    header = _find_header(text, layout)
    if header is None:
        raise _headless(text, layout)
    key_at = _column(header, layout.key_column or "key", "--key-column")
    size_at = None
    if layout.size_column or (layout.size_column is None and "size" in header.names):
        size_at = _column(header, layout.size_column or "size", "--size-column")
    if any(line.strip() for line in text.head[: header.offset]):
        text.note(f"the header is on line {header.offset + 1}; what is above it was passed over")

    width, least_width = len(header.names), max(key_at, size_at or 0) + 1
    last = (0, "")
    for number, row in _rows(text, header):
        key = row[key_at].strip() if key_at < len(row) else ""
        if not key and not "".join(row).strip():
            continue
        if len(row) < least_width or (len(row) > width and "".join(row[width:]).strip()):
            raise TraceError(
                f"line {number} has {len(row)} fields, and the header has {width}: "
                f"complete the row, or quote any field that has a {header.delimiter!r} in it"
            )
        if not key:
            raise TraceError(f"line {number} has no key: give it one, or remove the row")
        if width > 1 and _name(key) == header.names[key_at] and _names(row) == header.names:
            text.note(f"line {number} repeats the header, and was passed over")
            continue
        size = None if size_at is None else _size(row[size_at], header.delimiter, number)
        last = (number, key)
        yield Request(key_bytes(key), size)
    if last[1].casefold() in ("total", "sum"):
        text.note(f"line {last[0]} looks like a row of totals, but was read as a request")


def _rows(text: Text, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Each row below the header, with the number of its first line."""
    above = header.offset + 1
    lines = itertools.islice(text.lines, above, None)
    # Strict, or a quote left open would swallow the rows after it.
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    number = above + 1
    try:
        for row in reader:
            yield number, row
            number = above + reader.line_num + 1
    except csv.Error as error:
        raise TraceError(f"line {number} is not valid CSV ({error}): check its quotes") from None


def _find_header(text: Text, layout: Layout) -> _Header | None:
    wanted = _name(layout.key_column or "key")
    is_table = text.named_as_table or bool(layout.format or layout.key_column or layout.size_column)
    for offset, line in enumerate(text.head):
        if not line.strip():
            continue
        is_first = not "".join(text.head[:offset]).strip()
        splits = [_Header(offset, mark, _names(_split(line, mark))) for mark in _DELIMITERS]
        for header in sorted(splits, key=lambda header: -len(header.names)):
            if wanted not in header.names:
                continue
            # Further down a list of keys, such a line is one more key.
            if is_first or is_table or _heads_rows(header, text.head[offset + 1 :]):
                return header
    return None


def _heads_rows(header: _Header, below: list[str]) -> bool:
    following = next((line for line in below if line.strip()), "")
    return len(_split(following, header.delimiter)) == len(header.names) > 1


def _headless(text: Text, layout: Layout) -> TraceError:
    number, first = next((n, line) for n, line in enumerate(text.head, 1) if line.strip())
    return TraceError(
        f"found no column named {layout.key_column or 'key'!r} (line {number} is "
        f"{excerpt(first)}): name the column with --key-column, add a header, "
        "or pass --format lines if each whole line is a key"
    )


def _column(header: _Header, name: str, option: str) -> int:
    count = header.names.count(_name(name))
    if count != 1:
        raise TraceError(
            f"line {header.offset + 1} has {count or 'no'} columns named {name!r}: "
            f"choose among {excerpt(', '.join(header.names))} with {option}"
        )
    return header.names.index(_name(name))


def _size(cell: str, delimiter: str, number: int) -> int | None:
    cell = cell.strip()
    if cell.casefold() in _NO_SIZE:
        return None
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    if _EXPONENT.fullmatch(cell) and (size := Decimal(cell)) == int(size):
        return int(size)
    grouped = _THOUSANDS.fullmatch(cell)
    # Where semicolons part the fields, a comma is a decimal point.
    if grouped and (grouped[1], delimiter) != (",", ";"):
        return int(cell.replace(grouped[1], ""))
    raise TraceError(
        f"line {number} has the size {excerpt(cell)}: write a whole number of bytes in plain "
        "digits, or ignore sizes with --size-column ''"
    )


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _names(cells: list[str]) -> list[str]:
    return [_name(cell) for cell in cells]


def _name(cell: str) -> str:
    # Some tools write the header as a comment.
    return cell.strip().removeprefix("#").strip().casefold()
