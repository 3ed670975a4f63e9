"""One key a line."""

from collections.abc import Iterator

from rjcache._traces.model import Layout, Request, Text, TraceError, key_bytes


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    if layout.key_column or layout.size_column:
        raise TraceError("--format lines has no columns: leave out --key-column and --size-column")
    if text.named_as_table and layout.format is None:
        text.note("no column is named 'key', so every line is read as a key, the first one too")
    for line in text.lines:
        if key := line.strip():
            yield Request(key_bytes(key))
