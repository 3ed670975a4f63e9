"""Web servers' common and combined log formats."""

import re
from collections.abc import Iterator

from rjcache._tools.traces.fields import find_columns
from rjcache._tools.traces.model import Layout, Request, Text, TraceError, excerpt
from rjcache._tools.traces.times import Times

_NAMES = ("time", "url", "size")
# Old servers did not escape quotes in the request, so it ends at the status.
_ENTRY = re.compile(r'[^\["]+ \[([^\]]+)\]\s+"(.*?)"\s+(?:\d{3}|-)\s+(\S+)')
_REQUEST = re.compile(r"[A-Za-z-]+ +(\S.*?)(?: HTTP/[\d.]+)?")


def recognises(text: Text, layout: Layout) -> bool:
    return any(map(_ENTRY.match, text.head))


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    above = text.skip_title(lambda line: '"' in line)
    columns = find_columns(_NAMES, layout, above + 1)
    times = Times(layout, text.note)
    first_empty = empty = 0
    for number, line in text.numbered(above):
        entry = _ENTRY.match(line)
        if entry is None:
            raise TraceError(
                f"line {number} is not in the common or combined log format ({excerpt(line)}): "
                "mend it, or pass --format"
            )
        if request := _REQUEST.fullmatch(entry[2].strip()):
            yield columns.request((entry[1], request[1], entry[3]), number, times)
        else:
            # Servers also log connections that timed out, or did not speak HTTP.
            first_empty = first_empty or number
            empty += 1
    if empty:
        text.note(
            f"entries with no URL were passed over, {empty:,} in all, from line {first_empty}"
        )
