"""From records to requests, for the formats in which each entry names its own fields."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from rjcache._tools.traces.fields import Columns, find_columns
from rjcache._tools.traces.model import Layout, Request, Text, TraceError
from rjcache._tools.traces.times import Times


def requests(
    records: Iterable[tuple[int, dict[str, Any]]], format: str, text: Text, layout: Layout
) -> Iterator[Request]:
    """A key that is a list is one request for each of its members."""
    times = Times(layout, text.note)
    number, has_times = 0, None

    @functools.lru_cache(maxsize=256)
    def columns_of(names: tuple[str, ...]) -> Columns:
        columns = find_columns(names, layout, number)
        text.describe(f"{format}, with {columns.describe(names)}")
        return columns

    for number, fields in records:
        columns = columns_of(tuple(fields))
        if has_times not in (None, columns.time is not None):
            raise TraceError(
                f"line {number} has {'no' if has_times else 'a'} time, unlike the lines above: "
                "give every line one, or ignore times with --time-column ''"
            )
        has_times = columns.time is not None
        row = list(fields.values())
        keys = row[columns.key]
        for row[columns.key] in keys if isinstance(keys, list) else [keys]:
            if any(at is not None and not isinstance(row[at], str) for at in columns):
                raise TraceError(
                    f"line {number} has a key, size or time that is neither text nor a number: "
                    "choose another field with --key-column, --size-column or --time-column"
                )
            yield columns.request(row, number, times)
