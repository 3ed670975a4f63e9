"""Twitter's cache traces: seven columns and no header."""

import dataclasses
from collections.abc import Iterator

from rjcache._tools.traces.fields import find_columns
from rjcache._tools.traces.model import Layout, Request, Text, TimeUnit, TraceError
from rjcache._tools.traces.rows import DELIMITERS, quoted_rows, split
from rjcache._tools.traces.times import ONE_COMMA, Times

_NAMES = ("timestamp", "key", "key size", "value size", "client id", "operation", "TTL")
_OPERATIONS = frozenset(
    {"get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"}
)
_AFTER_KEY = len(_NAMES) - 2


def recognises(text: Text, layout: Layout) -> bool:
    return _delimiter(text) is not None


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    delimiter = _delimiter(text) or ","
    first = text.skip_title(lambda line: _is_entry(split(line, delimiter)))
    columns = find_columns(_NAMES, layout, first)
    text.describe(f"Twitter's cache trace, with {columns.describe(_NAMES)}")
    in_seconds = dataclasses.replace(layout, time_unit=layout.time_unit or TimeUnit.SECONDS)
    times = None
    for number, cells in quoted_rows(text, first, delimiter):
        row = _fields(cells, delimiter)
        if row is None:
            raise TraceError(
                f"line {number} is not a row of {', '.join(_NAMES)}: mend it, or pass --format"
            )
        if (
            len(cells) > len(_NAMES)
            and delimiter in row[1]
            and ONE_COMMA.fullmatch(start := delimiter.join(cells[:2]))
        ):
            raise TraceError(
                f"line {number} starts with {start!r}, which is ambiguous, as the comma may be "
                "in the time: write the time with none, or quote the key"
            )
        # The published traces count seconds from zero.
        times = times or Times(in_seconds if len(row[0].strip()) < 9 else layout, text.note)
        yield columns.request(row, number, times, decimal_comma=delimiter == ";")


def _is_entry(row: list[str]) -> bool:
    """Also true for a broken one, which must not pass for a title."""
    return len(row) > 1 and any(cell.strip().isdigit() for cell in row)


def _delimiter(text: Text) -> str | None:
    rows = ((mark, split(line, mark)) for _, line in text.head for mark in DELIMITERS)
    return next((mark for mark, row in rows if _fields(row, mark)), None)


def _fields(row: list[str], delimiter: str) -> list[str] | None:
    while len(row) > len(_NAMES) and not row[-1].strip():
        row = row[:-1]
    if len(row) < len(_NAMES) or row[-2].strip().lower() not in _OPERATIONS:
        return None
    if not row[-_AFTER_KEY].strip()[:1].isdigit():
        return None
    # Commas in keys are not quoted.
    return [row[0], delimiter.join(row[1:-_AFTER_KEY]), *row[-_AFTER_KEY:]]
