"""Web servers' common and combined log formats."""

import re
from collections.abc import Iterator

from rjcache._tools.traces.fields import find_columns
from rjcache._tools.traces.model import Layout, PassedOver, Request, Text, TraceError, excerpt
from rjcache._tools.traces.times import Times

_NAMES = ("time", "url", "size")
# Old servers did not escape quotes in the request, so it ends at the status.
_ENTRY = re.compile(r'[^\["]+ \[([^\]]+)\]\s+"(.*?)"\s+(?:\d{3}|-)\s+(\S+)')
_REQUEST = re.compile(r"[A-Za-z-]+ +(\S.*?)(?: HTTP/[\d.]+)?")


def recognises(text: Text, layout: Layout) -> bool:
    return any(_ENTRY.match(line) for _, line in text.head)


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    first = text.skip_title(lambda line: '"' in line)
    columns = find_columns(_NAMES, layout, first)
    text.describe(f"a web server's log, with {columns.describe(_NAMES)}")
    times = Times(layout, text.note)
    empty = PassedOver("entries with no URL")
    for number, line in text.lines_from(first):
        entry = _ENTRY.match(line)
        if entry is None:
            raise TraceError(
                f"line {number} is not in the common or combined log format ({excerpt(line)}): "
                "mend it, or pass --format http, which passes over such lines"
            )
        if request := _REQUEST.fullmatch(entry[2].strip()):
            yield columns.request((entry[1], request[1], entry[3]), number, times)
        else:
            # Servers also log connections that timed out, or did not speak HTTP.
            empty.add(number)
    empty.report(text)
