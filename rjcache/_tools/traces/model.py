"""What every format is read into, and what a parser is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar, NamedTuple

LONGEST_LINE = 2**20

# Its number, and its text without the line end.
Line = tuple[int, str]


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
    MONITOR = "monitor"
    W3C = "w3c"
    HTTP = "http"
    LOGFMT = "logfmt"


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
    """A log's lines that are not blank."""

    # Within so many, one entry is enough to tell the format by.
    TITLE_LINES: ClassVar[int] = 30

    # The first of them, to tell the format by.
    head: list[Line]
    # All of them, from the first. One of over LONGEST_LINE comes in pieces, under one number.
    pieces: Iterator[Line]
    # Tells the user about lines that were passed over.
    note: Callable[[str], None]
    # Tells the user the format and the columns that are being read.
    describe: Callable[[str], None]

    def lines_from(self, first: int) -> Iterator[Line]:
        for line in self.pieces:
            if len(line[1]) >= LONGEST_LINE:
                raise TraceError(f"line {line[0]} is over a million characters long")
            if line[0] >= first:
                yield line

    def skip_title(self, is_entry: Callable[[str], bool]) -> int:
        """The number of the first entry's line."""
        first = next((number for number, line in self.head if is_entry(line)), self.head[0][0])
        if first != self.head[0][0]:
            self.note(f"requests start on line {first}; what is above it was passed over")
        return first

    def is_mostly(self, test: Callable[[str], bool]) -> bool:
        return sum(test(line) for _, line in self.head) > len(self.head) / 2


@dataclass
class PassedOver:
    """Counts the lines of one kind that are not requests."""

    what: str
    count: int = 0
    first: int = 0

    def add(self, number: int) -> None:
        self.count += 1
        self.first = self.first or number

    def report(self, text: Text) -> None:
        if self.count:
            text.note(
                f"{self.what} were passed over, {self.count:,} in all, from line {self.first}"
            )


def key_bytes(key: str) -> bytes:
    # JSON can spell half a surrogate pair.
    return key.encode("utf-8", "surrogatepass")


def excerpt(text: str) -> str:
    """Safe to show on a terminal."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "...")
