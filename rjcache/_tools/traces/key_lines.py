"""One key a line."""

from collections.abc import Iterator

from rjcache._tools.traces.model import Layout, Request, Text, TraceError, key_bytes


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    if layout.names_columns:
        raise TraceError("--format lines has no columns: leave out the options that name one")
    text.describe("one key a line, the first line too")
    for _, line in text.lines_from(1):
        yield Request(key_bytes(line.strip()))
