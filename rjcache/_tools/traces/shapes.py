"""Telling a log or table of an unknown kind from a list of keys, which may have spaces in them.

Whole lines of a log make keys that never repeat, and so a hit ratio of nothing.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence

from rjcache._tools.traces.model import Text
from rjcache._tools.traces.rows import DELIMITERS, RARE_DELIMITERS, split

Rows = Sequence[Sequence[str]]

_NUMBER = re.compile(r"[+-]?\d[\d.,:T/-]*Z?")
_WORD = re.compile(r"[^\W\d][\w .()/-]*")
_PATH = re.compile(r"/\S*|https?://\S+")
_TIME = re.compile(
    r"(?:^|[\s|\[=(])((?:\d{4}\W\d\d\W\d\d[T ]|\d\d/\w+/\d{4}[: ])?\d\d?:\d\d:\d\d\S*"
    r"|1\d{9}(?:\d{3})*(?:\.\d+)?(?![^\s|\]]))"
)
_LOG_LINE = re.compile(
    r"\W{0,3}(?:TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR)\b.*\s\S"
    r"|\[?\d{4}\W\d\d\W\d\d[T ]\d\d:\d\d\S*[\s|].*\S"
    r"|\d{1,3}(?:\.\d{1,3}){3}\S*\s+\S+\s+\S"
    r"|[<>]\d+ \w"
    r"|</?[A-Za-z?][^>]*>"
)
_CACHE_COMMANDS = frozenset({"get", "gets", "mget", "set", "setex", "add", "del", "delete"})


def is_log_or_table(text: Text) -> bool:
    lines = [line.strip() for _, line in text.head]
    if text.is_mostly(lambda line: bool(_LOG_LINE.match(line.strip()))):
        return True
    if lines[0] == "[" or re.match(r'\[\s*".*",', lines[0]):
        return True
    if _has_a_clock(lines) or _has_commands(lines):
        return True
    # Keys often have a bar or a space in them, and seldom one of the others.
    if any(usual_rows(lines, mark) for mark in DELIMITERS.replace("|", "")):
        return True
    return any(_has_columns(lines, mark) for mark in "|" + RARE_DELIMITERS.replace(":", ""))


def usual_rows(lines: Sequence[str], delimiter: str) -> Rows:
    """Those of the width that most lines have, if that is more than one field."""
    rows = [split(line.strip(), delimiter) for line in lines if delimiter in line.strip()]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    usual = [width for width, count in widths.items() if count > len(lines) / 2]
    return [row for row in rows if [len(row)] == usual]


def is_header_of(names: Sequence[str], rows: Rows) -> bool:
    """Words that do not come again, above a column of numbers."""
    columns = list(zip(*rows, strict=True))
    return (
        len(columns) == len(names)
        and all(_WORD.fullmatch(name.strip()) for name in names)
        and not any(name in column for name, column in zip(names, columns, strict=True))
        and any(_is_all(_NUMBER.fullmatch, column) for column in columns)
    )


def _has_columns(lines: Sequence[str], delimiter: str) -> bool:
    rows = usual_rows(lines, delimiter)
    if len(rows) < 2:
        return False
    # The first may be a title that has as many words as the header.
    if any(is_header_of(rows[at], rows[at + 1 :]) for at in range(min(2, len(rows) - 2))):
        return True
    columns = list(zip(*rows, strict=True))
    numbers = [column for column in columns if _is_all(_NUMBER.fullmatch, column)]
    if numbers and any(_is_all(_PATH.fullmatch, column) for column in columns):
        return True
    # `user 42 page 3` is a key, and `42 3 user` is a row.
    starts_with_number = bool(numbers) and numbers[0] is columns[0]
    return starts_with_number and (
        (len(numbers) > 1 and len(columns) > 2) or _is_in_order(columns[0])
    )


def _has_a_clock(lines: Sequence[str]) -> bool:
    """A time in a key goes back and forth, and a log's goes one way."""
    found = (_TIME.search(line) for line in lines if re.search(r"[\s|]", line))
    times = [each[1] for each in found if each]
    return len(times) > len(lines) / 2 and _is_in_order(times)


def _has_commands(lines: Sequence[str]) -> bool:
    verbs = [line.split()[0].lower() for line in lines if " " in line]
    commands = [verb for verb in verbs if verb in _CACHE_COMMANDS]
    return len(commands) > len(lines) / 2 and {"get", "set"}.issubset(commands)


def _is_in_order(cells: Sequence[str]) -> bool:
    padded = [cell.partition(".")[0].zfill(20) for cell in cells]
    steps = [(a < b) - (a > b) for a, b in itertools.pairwise(padded)]
    return len(set(cells)) > 1 and min(steps.count(1), steps.count(-1)) <= len(steps) / 20


def _is_all(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """But for a stray one in ten."""
    return sum(bool(test(cell.strip())) for cell in cells) >= 0.9 * len(cells)
