"""One key a line."""

from collections.abc import Iterator

from rjcache._tools.traces.model import Layout, Request, Text, TraceError, key_bytes


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    if layout.names_columns:
        raise TraceError("--format lines has no columns: leave out the options that name one")
    if text.named_as_table and layout.format is None:
        text.note("no column is named 'key', so every line is read as a key, the first one too")
    for key in filter(None, map(str.strip, text.lines)):
        yield Request(key_bytes(key))
