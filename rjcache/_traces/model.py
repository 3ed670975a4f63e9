"""What every format is read into, and what a parser is given."""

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


class TimeUnit(StrEnum):
    SECONDS = "s"
    MILLISECONDS = "ms"
    MICROSECONDS = "us"
    NANOSECONDS = "ns"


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


def key_bytes(key: str) -> bytes:
    # Keys are only compared, so those in an unknown code page can stay the bytes that they were.
    return key.encode(errors="surrogateescape")


def excerpt(text: str) -> str:
    """Safe to show on a terminal."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "...")
