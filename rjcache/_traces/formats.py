"""Which parser reads a log."""

from collections.abc import Callable, Iterator

from rjcache._traces import key_lines, table
from rjcache._traces.model import Format, Layout, Request, Text

_PARSERS: dict[Format, Callable[[Text, Layout], Iterator[Request]]] = {
    Format.CSV: table.parse,
    Format.LINES: key_lines.parse,
}
# Tried in order. What none of them recognises is one key a line.
_RECOGNISERS: dict[Format, Callable[[Text, Layout], bool]] = {
    Format.CSV: table.recognises,
}


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    recognised = (format for format, test in _RECOGNISERS.items() if test(text, layout))
    return _PARSERS[layout.format or next(recognised, Format.LINES)](text, layout)
