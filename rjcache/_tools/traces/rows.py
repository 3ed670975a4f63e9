"""From lines to rows, for every format that parts its fields by a delimiter."""

import csv
import itertools
from collections.abc import Iterator

from rjcache._tools.traces.model import Text, TraceError

DELIMITERS = ",\t;|"
# Keys have these in them more often than tables do. A run of spaces counts as one.
RARE_DELIMITERS = " :^~\x01\x1f"


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def quoted_rows(text: Text, first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that has text, from line `first` on, with the number of its first line."""
    start = 0

    def lines() -> Iterator[str]:
        nonlocal start
        last = 0
        for number, line in text.lines_from(first):
            if start:
                # Within a quoted field, blank lines count.
                yield from itertools.repeat("\n", number - last - 1)
            start, last = start or number, number
            yield (line.strip() if delimiter == " " else line) + "\n"

    try:
        # Strict, or a quote left open would swallow the rows after it.
        for row in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
            if "".join(row).strip():
                yield start, row
            start = 0
    except csv.Error as error:
        raise TraceError(f"line {start} is not valid CSV ({error}): check its quotes") from None


def bare_rows(text: Text, first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The same, where a quote is ordinary text unless it is at both ends of a field."""
    for number, line in text.lines_from(first):
        row = [cell.strip() for cell in line.split(delimiter)]
        if '"' in line:
            row = [_unquoted(cell) for cell in row]
        if any(row):
            yield number, row


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if is_quoted else cell
