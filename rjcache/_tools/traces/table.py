"""CSV and its relatives: a header that names the columns, then one request a row."""

import itertools
from collections.abc import Iterator

from rjcache._tools.traces import shapes
from rjcache._tools.traces.fields import Columns, count_usual, find_columns, plain_name, repeats
from rjcache._tools.traces.headers import Header, find_header
from rjcache._tools.traces.model import Layout, PassedOver, Request, Text, TraceError, excerpt
from rjcache._tools.traces.rows import DELIMITERS, RARE_DELIMITERS, bare_rows, quoted_rows, split
from rjcache._tools.traces.times import Times

_AOL_NAMES = frozenset({"query", "querytime", "clickurl"})
_DELIMITER_NAMES = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}


def has_header(text: Text, layout: Layout) -> bool:
    return not _is_by_position(text, layout) and find_header(text, layout) is not None


def looks_like_rows(text: Text, layout: Layout) -> bool:
    """True for a table with no usable header, whose rows must not be taken for keys."""
    return layout.names_columns or shapes.is_log_or_table(text)


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    if _is_by_position(text, layout):
        yield from _by_position(text, layout)
        return
    header = find_header(text, layout)
    if header is None:
        raise _headless(text, layout)
    columns = find_columns(header.names, layout, header.number)
    if header.number != text.head[0][0]:
        text.note(f"the header is on line {header.number}; what is above it was passed over")
    used, count_at = columns.describe(header.names), _count_column(header, columns)
    if count_at is not None:
        used += f", repeats from {excerpt(header.names[count_at])}"
    text.describe(f"{_kind(header.delimiter, header.names)}, with {used}")

    rows = _rows(text, header, columns.key)
    times = Times(layout, text.note)
    width, least_width = len(header.names), max(at or 0 for at in columns) + 1
    uncounted = PassedOver("rows with an op_count of 0")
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
        if count_at is None or count_at >= len(row):
            yield request
        elif count := repeats(row[count_at], number, decimal_comma):
            yield from itertools.repeat(request, count)
        else:
            uncounted.add(number)
    uncounted.report(text)
    if request.key.lower() in (b"total", b"sum"):
        text.note(f"line {number} looks like a row of totals, but was read as a request")


def _count_column(header: Header, columns: Columns) -> int | None:
    """CacheLib's traces fold a run of equal requests into one row, and count them in `op_count`."""
    unused = (at for at in range(len(header.names)) if at not in columns)
    return next((at for at in unused if plain_name(header.names[at]) == "opcount"), None)


def _rows(text: Text, header: Header, key_at: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that are requests."""
    names = _plain(header.names)
    is_aol = _AOL_NAMES.issubset(names)
    # AOL's queries have stray quotes in them.
    read = bare_rows if is_aol and header.delimiter == "\t" else quoted_rows
    needs_click = is_aol and names[key_at] == "clickurl"
    key_name = header.names[key_at].casefold()
    unclicked = 0
    for number, row in read(text, header.number + 1, header.delimiter):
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


def _is_by_position(text: Text, layout: Layout) -> bool:
    """A number is a column's place, unless a header has it for a name, as `id,2024` does."""
    number = layout.key_column or ""
    if not number.isdecimal():
        return False
    header = find_header(text, layout)
    if header is None or header.number != text.head[0][0] or number not in header.names:
        return True
    # A row of data can have a small number in it too.
    return 1 <= int(number) <= len(header.names) and not count_usual(header.names)


def _by_position(text: Text, layout: Layout) -> Iterator[Request]:
    """Columns are numbered from 1, and rows may differ in width."""
    head = [line for _, line in text.head]
    marks = DELIMITERS + RARE_DELIMITERS.replace(":", "")
    widths = {mark: len(next(iter(shapes.usual_rows(head, mark)), [])) for mark in marks}
    delimiter = next((mark for mark in marks if widths[mark] >= int(layout.key_column or 1)), " ")
    names = [str(at + 1) for at in range(max(len(split(line, delimiter)) for line in head))]
    columns = find_columns(names, layout, text.head[0][0])
    text.describe(f"{_kind(delimiter, names)} and no header, with {columns.describe(names)}")
    times, least_width = Times(layout, text.note), max(at or 0 for at in columns) + 1
    first = text.skip_title(lambda line: len(split(line, delimiter)) >= least_width)
    for number, row in quoted_rows(text, first, delimiter):
        if len(row) < least_width:
            raise TraceError(f"line {number} has no column {least_width}: complete it or remove it")
        yield columns.request(row, number, times, decimal_comma=delimiter == ";")


def _kind(delimiter: str, names: list[str]) -> str:
    if len(names) == 1:
        return "a table of one column"
    return f"a table parted by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}"


def _headless(text: Text, layout: Layout) -> TraceError:
    number, first = text.head[0]
    return TraceError(
        f"this looks like a log or a table, with no column named {layout.key_column or 'key'!r} "
        f"(line {number} is {excerpt(first)}): give the column's name or number with "
        "--key-column, or pass --format lines if each whole line is a key"
    )


def _plain(cells: list[str]) -> list[str]:
    return [plain_name(cell) for cell in cells]
