"""Times, as logs and spreadsheets spell them."""

import functools
import re
from collections.abc import Callable
from datetime import UTC, datetime

from rjcache._tools.traces.model import DateOrder, Layout, TimeUnit, TraceError, excerpt

_PER_SECOND = {
    TimeUnit.SECONDS: 1,
    TimeUnit.MILLISECONDS: 10**3,
    TimeUnit.MICROSECONDS: 10**6,
    TimeUnit.NANOSECONDS: 10**9,
}
# Spreadsheets count days from the end of 1899. These are 1970 and 2064.
_EPOCH_DAY, _LAST_DAY = 25_569, 60_000
# Unix seconds are below this until the year 5138, and milliseconds above it since 1973.
_MOST_SECONDS = 1e11
_LEAST_UNIX_SECONDS = 1e8
_NUMBER = re.compile(r"\+?\d{1,20}(?:[.,]\d+)?")
_THOUSANDS = re.compile(r"\d{1,3}([\s',.])\d{3}(?:\1\d{3})+(?P<fraction>(?!\1)[.,]\d+)?")
ONE_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")
_COMMA_IN_DOUBT = (
    "which is ambiguous, as its comma may part thousands or decimals: write it with no comma, "
    "or ignore times with --time-column ''"
)
_EXPONENT = re.compile(r"\d(?:[.,](\d+))?[eE]\+?(\d\d?)")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_CLOCK = re.compile(
    r"(?:^|[\s:_]|(?<=\d)T)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>[01]\d)(?::?(?P<zone_minutes>[0-5]\d))?)?(?![\d:])",
    re.IGNORECASE,
)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_FILLER = re.compile(r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at)\b|(?<=\d)(?:st|nd|rd|th)\b")


class _AmbiguousError(Exception):
    """Says why, and which option settles it."""


class Times:
    """Reads one log's times as Unix seconds. A date with no zone is in UTC."""

    def __init__(self, layout: Layout, note: Callable[[str], None]) -> None:
        self._layout = layout
        self._note = note
        self._unit = layout.time_unit
        self._order = layout.date_order
        self._midnight = functools.lru_cache(maxsize=1024)(self._read_date)

    def read(self, cell: str, number: int, *, decimal_comma: bool = False) -> float:
        cell = cell.strip()
        if not cell:
            raise TraceError(
                f"line {number} has no time: give it one, or ignore times with --time-column ''"
            )
        try:
            if ONE_COMMA.fullmatch(cell) and not (decimal_comma or self._layout.time_format):
                raise _AmbiguousError(_COMMA_IN_DOUBT)
            return self._read(cell)
        except _AmbiguousError as error:
            cause = str(error)
        except (ValueError, OverflowError, re.error):
            cause = "which cannot be read: mend it, or give its pattern with --time-format"
        raise TraceError(f"line {number} has the time {excerpt(cell)}, {cause}")

    def _read(self, cell: str) -> float:
        if self._layout.time_format:
            return _unix(datetime.strptime(cell, self._layout.time_format))
        if self._unit is None and _COMPACT_DATE.fullmatch(cell):
            raise _AmbiguousError("a date or a count: pass --time-format or --time-unit")
        if (count := _count(cell)) is not None:
            return self._in_seconds(count)
        if cell[:4].isdigit():
            try:
                return _unix(datetime.fromisoformat(cell))
            except ValueError:
                pass
        cell = cell.strip("[]")
        if clock := _CLOCK.search(cell):
            date = f"{cell[: clock.start()]} {cell[clock.end() :]}"
            return self._midnight(date) + _since_midnight(clock)
        return self._midnight(cell)

    def _in_seconds(self, count: float) -> float:
        if self._unit is TimeUnit.SPREADSHEET_DAYS:
            return round((count - _EPOCH_DAY) * 86_400, 3)
        if self._unit is None:
            if _EPOCH_DAY <= count < _LAST_DAY:
                raise _AmbiguousError("seconds or a spreadsheet's date: pass --time-unit s or days")
            self._unit = _unit_of(count)
            if count < _LEAST_UNIX_SECONDS:
                self._note(
                    "the times are too small to be Unix times, so were read as seconds; "
                    "--time-unit names another unit"
                )
        elif self._layout.time_unit is None and _unit_of(count) != self._unit:
            raise _AmbiguousError("whose unit seems to differ from those above: pass --time-unit")
        return count / _PER_SECOND[self._unit]

    def _read_date(self, date: str) -> float:
        parts = re.findall(r"\d+|[^\W\d]+", _FILLER.sub("", date.lower()))
        first, second, third = parts
        if len(first) == 4 and first.isdigit():
            order = DateOrder.YEAR_FIRST
        elif first in _MONTHS:
            order = DateOrder.MONTH_FIRST
        elif second in _MONTHS:
            order = self._layout.date_order or DateOrder.DAY_FIRST
        else:
            order = self._numeric_order(int(first), int(second), third, dotted="." in date)
        named = dict(zip(order.value, parts, strict=True))
        year = datetime.strptime(named["y"], "%y" if len(named["y"]) == 2 else "%Y").year
        month = _MONTHS.get(named["m"]) or int(named["m"])
        return _unix(datetime(year, month, int(named["d"])))

    def _numeric_order(self, first: int, second: int, third: str, *, dotted: bool) -> DateOrder:
        if self._order:
            return self._order
        if len(third) == 4:
            if dotted or max(first, second) > 12:
                self._order = DateOrder.MONTH_FIRST if second > 12 else DateOrder.DAY_FIRST
                return self._order
            if first == second:
                return DateOrder.DAY_FIRST
        raise _AmbiguousError("whose day and month are in doubt: pass --date-order dmy, mdy or ymd")


def _count(cell: str) -> float | None:
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if grouped := _THOUSANDS.fullmatch(cell):
        return float(cell.replace(grouped[1], "").replace(",", "."))
    if exponent := _EXPONENT.fullmatch(cell):
        # Spreadsheets keep six digits, which leaves a Unix time an hour or so out.
        if len(exponent[1] or "") < min(int(exponent[2]), 6):
            raise _AmbiguousError("which looks rounded: save the column in plain digits")
        return float(cell.replace(",", "."))
    return None


def _unit_of(count: float) -> TimeUnit:
    fitting = (unit for unit, scale in _PER_SECOND.items() if count < _MOST_SECONDS * scale)
    return next(fitting, TimeUnit.NANOSECONDS)


def _since_midnight(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 23) or minute > 59 or second >= 61:
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    ahead = int(clock["zone_hours"] or 0) * 60 + int(clock["zone_minutes"] or 0)
    return (hour * 60 + minute + (ahead if clock["sign"] == "-" else -ahead)) * 60 + second


def _unix(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
