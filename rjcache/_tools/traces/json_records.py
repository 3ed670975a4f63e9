"""JSON objects, one a line or in an array, read as a stream however they are laid out."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from rjcache._tools.traces import records
from rjcache._tools.traces.model import LONGEST_LINE, Layout, Request, Text, TraceError, excerpt

# Not just a brace: Redis keys such as `{user}:1` start with one.
_OBJECT = re.compile(r"""\s*\[?\s*\{\s*(["'].*?["']\s*:|$)""")
_OPENING = re.compile(r"\s*(\{|\[\s*(\{|$))")
_BETWEEN = re.compile(r"[\s,\[\]]*")
# Numbers keep their spelling, to be read as in any other format.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).raw_decode
_SMALL_OBJECT = 4096


def recognises(text: Text, layout: Layout) -> bool:
    found = [bool(_OBJECT.match(line)) for _, line in text.head]
    return any(found[: text.TITLE_LINES]) or sum(found) > len(found) / 2


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    first = text.skip_title(lambda line: bool(_OPENING.match(line)))
    return records.requests(_objects(text, first), "JSON", text, layout)


def _objects(text: Text, first: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each with the number of the line on which it starts."""
    pending, start, last, worth_trying, open_arrays = "", first, first, 0, 0
    pieces = (each for each in text.pieces if each[0] >= first)
    for number, piece in itertools.chain(pieces, [(0, "")]):
        if not pending:
            start = number
        pending += piece if number == last or not pending else "\n" + piece
        last = number or last
        if number and len(pending) < worth_trying:
            continue
        at = 0
        while True:
            between = _BETWEEN.match(pending, at)
            assert between is not None, "it matches the empty string"
            open_arrays += between[0].count("[") - between[0].count("]")
            start, at = start + between[0].count("\n"), between.end()
            if at == len(pending) or (found := _object_at(pending, at, start)) is None:
                break
            yield start, found[0]
            start, at = start + pending.count("\n", at, found[1]), found[1]
        pending = pending[at:]
        if pending and (not number or len(pending) > LONGEST_LINE):
            raise _not_an_object(start, pending)
        # Trying a large object again at each of its lines would take quadratic time.
        worth_trying = 2 * len(pending) if len(pending) > _SMALL_OBJECT else 0
    if open_arrays:
        raise TraceError(f"the JSON array's brackets do not pair up: is it cut short at {last}?")


def _object_at(text: str, at: int, number: int) -> tuple[dict[str, Any], int] | None:
    """Its fields and its end, or None if it is not whole yet."""
    try:
        if text[at] == "{":
            record, end = _decode(text, at)
            return dict(_flattened(record)), end
    except ValueError:
        return None
    except RecursionError:
        pass
    raise _not_an_object(number, text[at:])


def _not_an_object(number: int, text: str) -> TraceError:
    line = text.partition("\n")[0]
    return TraceError(
        f"line {number} is not one JSON object ({excerpt(line)}): write one for each request, "
        "or pass --format lines if each whole line is a key"
    )


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, "" if value is None else value
