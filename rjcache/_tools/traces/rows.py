"""From lines to rows, for every format that parts its fields by a delimiter."""

import csv
import itertools
from collections.abc import Iterator

from rjcache._tools.traces.model import Text, TraceError

DELIMITERS = ",\t;|"


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def quoted_rows(text: Text, above: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that has text, with the number of its first line."""
    lines = itertools.islice(text.lines, above, None)
    # Strict, or a quote left open would swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = above + 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield number, row
            number = above + reader.line_num + 1
    except csv.Error as error:
        raise TraceError(f"line {number} is not valid CSV ({error}): check its quotes") from None


def bare_rows(text: Text, above: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The same, where a quote is ordinary text unless it is at both ends of a field."""
    for number, line in text.numbered(above):
        row = [cell.strip() for cell in line.split(delimiter)]
        if '"' in line:
            row = [_unquoted(cell) for cell in row]
        if any(row):
            yield number, row


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if is_quoted else cell
