"""JSON Lines: one object a request."""

import functools
import json
import re
from collections.abc import Iterator
from typing import Any

from rjcache._tools.traces.fields import Columns, find_columns
from rjcache._tools.traces.model import Layout, Request, Text, TraceError, excerpt
from rjcache._tools.traces.times import Times

# Not just a brace: Redis keys such as `{user}:1` start with one.
_OBJECT = re.compile(r"""\s*\[?\s*\{\s*(["'].*?["']\s*:|$)""")
# Numbers keep their spelling, to be read as in any other format.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode


def recognises(text: Text, layout: Layout) -> bool:
    return any(map(_OBJECT.match, text.head))


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    times = Times(layout, text.note)
    number = 0

    @functools.lru_cache(maxsize=256)
    def columns_of(names: tuple[str, ...]) -> Columns:
        return find_columns(names, layout, number)

    has_times = None
    above = text.skip_title(lambda line: line.lstrip()[:1] in ("{", "["))
    for number, line in text.numbered(above):
        fields = _fields(line, number)
        columns = columns_of(tuple(fields))
        if has_times not in (None, columns.time is not None):
            raise TraceError(
                f"line {number} has {'no' if has_times else 'a'} time, unlike the lines above: "
                "give every line one, or ignore times with --time-column ''"
            )
        has_times = columns.time is not None
        row = list(fields.values())
        if any(at is not None and not isinstance(row[at], str) for at in columns):
            raise TraceError(
                f"line {number} has a key, size or time that is neither text nor a number: "
                "choose another field with --key-column, --size-column or --time-column"
            )
        yield columns.request(row, number, times)


def _fields(line: str, number: int) -> dict[str, Any]:
    try:
        record = _decode(line)
        if isinstance(record, dict):
            return dict(_flattened(record))
    except (ValueError, RecursionError):
        pass
    raise TraceError(
        f"line {number} is not one JSON object ({excerpt(line)}): write one a line, "
        "or pass --format lines if each whole line is a key"
    )


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, "" if value is None else value
