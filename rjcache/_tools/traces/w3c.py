"""The W3C extended log format, of IIS and CloudFront: `#Fields:` names the columns below it."""

import re
from collections.abc import Iterator

from rjcache._tools.traces.fields import find_columns
from rjcache._tools.traces.model import Layout, Request, Text, TraceError
from rjcache._tools.traces.rows import split
from rjcache._tools.traces.times import Times

_FIELDS = re.compile(r"\s*#\s?fields(?::|\t)\s*(\S.*)", re.IGNORECASE)


def recognises(text: Text, layout: Layout) -> bool:
    return any(_FIELDS.match(line) for _, line in text.head)


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    times = Times(layout, text.note)
    names: list[str] = []
    columns = None
    for number, line in text.lines_from(text.skip_title(_is_directive)):
        # A server that restarts names its fields again, and they may have changed.
        if directive := _FIELDS.match(line):
            names = directive[1].split()
            columns = find_columns(names, layout, number)
            text.describe(f"a W3C log, with {columns.describe(names)}")
        elif not _is_directive(line):
            if columns is None:
                raise TraceError(f"line {number} comes before any #Fields line: add one")
            row = line.strip().split("\t") if "\t" in line.strip() else split(line.strip(), " ")
            if len(row) != len(names):
                raise TraceError(
                    f"line {number} has {len(row)} fields, and #Fields names {len(names)}: "
                    "complete the row, or remove it"
                )
            yield columns.request(row, number, times)


def _is_directive(line: str) -> bool:
    return line.lstrip().startswith("#")
