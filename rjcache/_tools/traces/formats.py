"""Which parser reads a log."""

from collections.abc import Callable, Iterator

from rjcache._tools.traces import (
    http_log,
    json_records,
    key_lines,
    logfmt,
    monitor,
    table,
    twitter,
    w3c,
    web_log,
)
from rjcache._tools.traces.model import Format, Layout, Request, Text

_PARSERS: dict[Format, Callable[[Text, Layout], Iterator[Request]]] = {
    Format.CSV: table.parse,
    Format.HTTP: http_log.parse,
    Format.JSON_LINES: json_records.parse,
    Format.LINES: key_lines.parse,
    Format.LOGFMT: logfmt.parse,
    Format.MONITOR: monitor.parse,
    Format.TWITTER: twitter.parse,
    Format.W3C: w3c.parse,
    Format.WEB: web_log.parse,
}
# Tried in order. What none of them recognises is one key a line.
_RECOGNISERS: list[tuple[Format, Callable[[Text, Layout], bool]]] = [
    (Format.JSON_LINES, json_records.recognises),
    (Format.MONITOR, monitor.recognises),
    (Format.W3C, w3c.recognises),
    (Format.WEB, web_log.recognises),
    (Format.CSV, table.has_header),
    (Format.TWITTER, twitter.recognises),
    (Format.HTTP, http_log.recognises),
    (Format.LOGFMT, logfmt.recognises),
    (Format.CSV, table.looks_like_rows),
]


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    recognised = (format for format, test in _RECOGNISERS if test(text, layout))
    return _PARSERS[layout.format or next(recognised, Format.LINES)](text, layout)
