"""Which parser reads a log."""

from collections.abc import Callable, Iterator

from rjcache._tools.traces import json_lines, key_lines, table, twitter, web_log
from rjcache._tools.traces.model import Format, Layout, Request, Text

_PARSERS: dict[Format, Callable[[Text, Layout], Iterator[Request]]] = {
    Format.CSV: table.parse,
    Format.JSON_LINES: json_lines.parse,
    Format.LINES: key_lines.parse,
    Format.TWITTER: twitter.parse,
    Format.WEB: web_log.parse,
}
# Tried in order. What none of them recognises is one key a line.
_RECOGNISERS: list[tuple[Format, Callable[[Text, Layout], bool]]] = [
    (Format.JSON_LINES, json_lines.recognises),
    (Format.WEB, web_log.recognises),
    (Format.CSV, table.has_header),
    (Format.TWITTER, twitter.recognises),
    (Format.CSV, table.looks_like_rows),
]


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    recognised = (format for format, test in _RECOGNISERS if test(text, layout))
    return _PARSERS[layout.format or next(recognised, Format.LINES)](text, layout)
