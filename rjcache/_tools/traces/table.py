"""CSV and its relatives: a header that names the columns, then one request a row."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from rjcache._tools.traces.fields import find_columns, has_key, plain_name
from rjcache._tools.traces.model import Layout, Request, Text, TraceError, excerpt
from rjcache._tools.traces.rows import DELIMITERS, bare_rows, quoted_rows, split
from rjcache._tools.traces.times import Times

_AOL_NAMES = frozenset({"query", "querytime", "clickurl"})


class _Header(NamedTuple):
    # The number of lines above it.
    offset: int
    delimiter: str
    names: list[str]


def has_header(text: Text, layout: Layout) -> bool:
    return _find_header(text, layout) is not None


def looks_like_rows(text: Text, layout: Layout) -> bool:
    """True for a table with no usable header, whose rows must not be taken for keys."""
    if layout.names_columns:
        return True
    lines = [line for line in text.head if line.strip()]
    # Keys often have a bar in them.
    for delimiter in DELIMITERS if text.named_as_table else DELIMITERS.replace("|", ""):
        widths = Counter(line.strip().count(delimiter) for line in lines)
        if any(width and count > len(lines) / 2 for width, count in widths.items()):
            return True
    return False


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    header = _find_header(text, layout)
    if header is None:
        raise _headless(text, layout)
    columns = find_columns(header.names, layout, header.offset + 1)
    if any(line.strip() for line in text.head[: header.offset]):
        text.note(f"the header is on line {header.offset + 1}; what is above it was passed over")

    rows = _rows(text, header, columns.key)
    times = Times(layout, text.note)
    width, least_width = len(header.names), max(at or 0 for at in columns) + 1
    # Where semicolons part the fields, a comma is a decimal point.
    decimal_comma = header.delimiter == ";"
    number, request = 0, Request(b"")
    for number, row in rows:
        if len(row) < least_width or (len(row) > width and "".join(row[width:]).strip()):
            raise TraceError(
                f"line {number} has {len(row)} fields, and the header has {width}: "
                f"complete the row, or quote any field that has a {header.delimiter!r} in it"
            )
        request = columns.request(row, number, times, decimal_comma=decimal_comma)
        yield request
    if request.key.lower() in (b"total", b"sum"):
        text.note(f"line {number} looks like a row of totals, but was read as a request")


def _rows(text: Text, header: _Header, key_at: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that are requests."""
    names = _plain(header.names)
    is_aol = _AOL_NAMES.issubset(names)
    # AOL's queries have stray quotes in them.
    read = bare_rows if is_aol and header.delimiter == "\t" else quoted_rows
    needs_click = is_aol and names[key_at] == "clickurl"
    key_name = header.names[key_at].casefold()
    unclicked = 0
    for number, row in read(text, header.offset + 1, header.delimiter):
        key = row[key_at].strip() if key_at < len(row) else ""
        if len(names) > 1 and key.casefold() == key_name and _plain(row) == names:
            text.note(f"line {number} repeats the header, and was passed over")
        elif needs_click and not key and _is_search_only(dict(zip(names, row, strict=False))):
            unclicked += 1
        else:
            yield number, row
    if unclicked:
        text.note(
            f"rows with no click were passed over, {unclicked:,} in all; "
            "--key-column Query reads every row"
        )


def _is_search_only(fields: dict[str, str]) -> bool:
    return bool(fields.get("querytime", "").strip()) and not fields.get("itemrank", "").strip()


def _find_header(text: Text, layout: Layout) -> _Header | None:
    is_table = text.named_as_table or layout.format or layout.names_columns
    found = []
    for offset, line in enumerate(text.head):
        if not line.strip():
            continue
        is_first = not "".join(text.head[:offset]).strip()
        splits = [
            _Header(offset, mark, [name.strip() for name in split(line, mark)])
            for mark in DELIMITERS
        ]
        header = max(splits, key=lambda header: len(header.names))
        # A row of data may have a cell such as `/path`.
        if not has_key(header.names, layout) or header.names[0].isdigit():
            continue
        if _heads_rows(header, text.head[offset + 1 :]):
            return header
        # In a list of keys, `/path` is one more key, and so is `key` further down.
        is_name = len(header.names) > 1 or header.names[0].lstrip("# ")[:1].isalpha()
        if is_name and (is_first or is_table):
            found.append(header)
    return next(iter(found), None)


def _heads_rows(header: _Header, below: list[str]) -> bool:
    following = next((line for line in below if line.strip()), "")
    return len(split(following, header.delimiter)) == len(header.names) > 1


def _headless(text: Text, layout: Layout) -> TraceError:
    number, first = next((n, line) for n, line in enumerate(text.head, 1) if line.strip())
    return TraceError(
        f"found no column named {layout.key_column or 'key'!r} (line {number} is "
        f"{excerpt(first)}): name the column with --key-column, add a header, "
        "or pass --format lines if each whole line is a key"
    )


def _plain(cells: list[str]) -> list[str]:
    return [plain_name(cell) for cell in cells]
