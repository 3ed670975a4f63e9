"""Finding a table's header, and with it the delimiter."""

from typing import NamedTuple

from rjcache._tools.traces.fields import count_usual, has_key
from rjcache._tools.traces.model import Layout, Text
from rjcache._tools.traces.rows import DELIMITERS, RARE_DELIMITERS, split
from rjcache._tools.traces.shapes import is_header_of, usual_rows

_LONGEST_TITLE = 5


class Header(NamedTuple):
    # Of its line.
    number: int
    delimiter: str
    names: list[str]


def find_header(text: Text, layout: Layout) -> Header | None:
    is_table = layout.format or layout.names_columns
    lines = [line for _, line in text.head]
    found = []
    for at, (number, line) in enumerate(text.head):
        header = max((_split(number, line, mark) for mark in DELIMITERS), key=_width)
        if _width(header) == 1 and (rare := _by_rare_delimiter(text, at, layout)):
            return rare
        # A row of data may have a cell such as `/path`.
        if not has_key(header.names, layout) or header.names[0].isdigit():
            continue
        if _heads_rows(header, lines[at + 1 :], is_far_down=at >= text.TITLE_LINES):
            return header
        # In a list of keys, `/path` is one more key, and so is `key` further down.
        is_name = _width(header) > 1 or header.names[0].lstrip("# ")[:1].isalpha()
        if is_name and (at == 0 or is_table or _is_under_a_title(text, at)):
            found.append(header)
    return next(iter(found), None)


def _split(number: int, line: str, delimiter: str) -> Header:
    return Header(number, delimiter, [name.strip() for name in split(line, delimiter)])


def _width(header: Header) -> int:
    return len(header.names)


def _heads_rows(header: Header, below: list[str], *, is_far_down: bool) -> bool:
    if is_far_down:
        following = next(iter(usual_rows(below, header.delimiter)), [])
    else:
        following = split(next(iter(below), ""), header.delimiter)
    return len(following) == _width(header) > 1


def _by_rare_delimiter(text: Text, at: int, layout: Layout) -> Header | None:
    """Keys have these in them too, so a key's name is not enough to make a header."""
    number, line = text.head[at]
    for mark in filter(line.__contains__, RARE_DELIMITERS):
        header = _split(number, line.strip().removeprefix("#").strip(), mark)
        if _width(header) < 2 or not has_key(header.names, layout):
            continue
        below = [line for _, line in text.head[at + 1 :][: text.TITLE_LINES]]
        rows = usual_rows(below, mark)
        is_named = count_usual(header.names) > 1 or layout.names_columns
        is_plain = bool(rows) and len(rows[0]) == _width(header)
        if is_header_of(header.names, rows) or (
            is_named and (at == 0 or (is_plain and at <= _LONGEST_TITLE))
        ):
            return header
    return None


def _is_under_a_title(text: Text, at: int) -> bool:
    """The lines above are few, and are set apart by a blank one or by being the only prose."""
    head = text.head
    if at > _LONGEST_TITLE or at + 1 == len(head):
        return False
    if head[at][0] - head[at - 1][0] > head[at + 1][0] - head[at][0]:
        return True
    is_prose = [" " in line.strip() or line.startswith("#") for _, line in head]
    return all(is_prose[:at]) and sum(is_prose[at:]) < len(head[at:]) / 2
