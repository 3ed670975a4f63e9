"""What every format is read into, and what a parser is given."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class TraceError(ValueError):
    """A request log is damaged or ambiguous."""


class Request(NamedTuple):
    key: bytes
    # Of the value, in bytes, where the log says.
    size: int | None = None
    # Unix seconds, where the log says and `Layout.wants_times`. Then every request has one.
    time: float | None = None


class Format(StrEnum):
    LINES = "lines"
    CSV = "csv"
    JSON_LINES = "jsonl"
    WEB = "web"
    TWITTER = "twitter"


class TimeUnit(StrEnum):
    SECONDS = "s"
    MILLISECONDS = "ms"
    MICROSECONDS = "us"
    NANOSECONDS = "ns"
    SPREADSHEET_DAYS = "days"


class DateOrder(StrEnum):
    DAY_FIRST = "dmy"
    MONTH_FIRST = "mdy"
    YEAR_FIRST = "ymd"


@dataclass(frozen=True)
class Layout:
    """What the user says about a log. None leaves it to be detected."""

    format: Format | None = None
    key_column: str | None = None
    # "" ignores sizes.
    size_column: str | None = None
    # "" ignores times.
    time_column: str | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    time_format: str | None = None
    encoding: str | None = None
    # Off, so that a reader with no use for times never fails on one.
    wants_times: bool = False

    @property
    def names_columns(self) -> bool:
        return bool(self.key_column or self.size_column or self.time_column)


@dataclass(frozen=True)
class Text:
    """A log's lines, with their ends."""

    # The first few, to tell the format by. `lines` still starts at the first.
    head: list[str]
    lines: Iterator[str]
    # Whether the file's name says that it is a table.
    named_as_table: bool
    # Tells the user about lines that were passed over.
    note: Callable[[str], None]

    def numbered(self, above: int) -> Iterator[tuple[int, str]]:
        """The lines that have text, after the first `above`."""
        lines = itertools.islice(enumerate(self.lines, 1), above, None)
        return ((number, line) for number, line in lines if not line.isspace() and line)

    def skip_title(self, is_entry: Callable[[str], bool]) -> int:
        """How many lines are above the first entry."""
        above = next((offset for offset, line in enumerate(self.head) if is_entry(line)), 0)
        if "".join(self.head[:above]).strip():
            self.note(f"requests start on line {above + 1}; what is above it was passed over")
        return above


def key_bytes(key: str) -> bytes:
    # JSON can spell half a surrogate pair.
    return key.encode("utf-8", "surrogatepass")


def excerpt(text: str) -> str:
    """Safe to show on a terminal."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "...")
