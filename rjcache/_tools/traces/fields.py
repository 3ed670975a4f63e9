"""From named fields to requests: which field is which, and what its text means."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from rjcache._tools.traces.choices import choices
from rjcache._tools.traces.model import Layout, Request, TraceError, excerpt, key_bytes
from rjcache._tools.traces.times import Times

# As `plain_name` spells them. A name in an earlier group wins; two in one group are ambiguous.
_KEY_NAMES = (
    {"key"},
    {"cachekey", "objectkey", "objectid", "objid", "clickurl"},
    {"url", "uri", "path", "requesturl", "requesturi", "requestpath"},
    {"csuri"},
    {"csuristem"},
)
_SIZE_NAMES = (
    {"size"},
    {"valuesize", "objectsize", "objsize", "sizebytes"},
    {"bytes", "bodybytessent", "contentlength", "responsesize"},
    {"scbytes"},
)
_TIME_NAMES = (
    {"timestamp", "datetime", "querytime", "unixtime", "timelocal", "timeiso8601"},
    {"time"},
    {"ts", "epoch", "timems", "timestampms"},
    {"date"},
)
_USUAL_NAMES = frozenset[str]().union(*_KEY_NAMES, *_SIZE_NAMES, *_TIME_NAMES)
_NO_NUMBER = frozenset({"", "-", "na", "n/a", "null", "none", "nan"})
_THOUSANDS = re.compile(r"\d{1,3}([\s',])\d{3}(?:\1\d{3})*")
# Not three zeros: 1.000 may be a thousand.
_WHOLE = re.compile(r"\+?(\d{1,18})(?:[.,]00?)?")
_EXPONENT = re.compile(r"\d(?:\.\d+)?[eE]\+?\d\d?")
# CacheLib keeps a row's count in 32 bits.
_MOST_REPEATS = 2**32 - 1
_STARTS_WITH_CLOCK = re.compile(r"\s*\d\d?:")


class Columns(NamedTuple):
    key: int
    size: int | None
    time: int | None
    # Goes with a time that is only a time of day.
    date: int | None
    # Goes with a key that is a URL without its query.
    query: int | None

    def describe(self, names: Sequence[str]) -> str:
        parts = {
            "keys": (self.key, self.query),
            "sizes": [self.size],
            "times": (self.date, self.time),
        }
        return ", ".join(
            f"{what} from {' and '.join(excerpt(names[at]) for at in ats if at is not None)}"
            for what, ats in parts.items()
            if set(ats) != {None}
        )

    def request(
        self, row: Sequence[str], number: int, times: Times, *, decimal_comma: bool = False
    ) -> Request:
        key = row[self.key].strip()
        if not key:
            raise TraceError(f"line {number} has no key: give it one, or remove the row")
        if self.query is not None and (query := row[self.query].strip()) not in ("", "-"):
            key = f"{key}?{query}"
        size = None if self.size is None else _size(row[self.size], number, decimal_comma)
        if self.time is None:
            return Request(key_bytes(key), size)
        time = row[self.time]
        if self.date is not None and _STARTS_WITH_CLOCK.match(time):
            time = f"{row[self.date].strip()} {time.strip()}"
        return Request(key_bytes(key), size, times.read(time, number, decimal_comma=decimal_comma))


def plain_name(name: str) -> str:
    """Letters and digits only, so that `# Value Size` is `value_size`."""
    return re.sub(r"[\W_]", "", name.casefold()) or name.strip()


def has_key(names: Sequence[str], layout: Layout) -> bool:
    wanted = [{plain_name(layout.key_column)}] if layout.key_column else _KEY_NAMES
    return any(plain_name(name) in group for name in names for group in wanted)


def count_usual(names: Iterable[str]) -> int:
    """How many of these are usual names for a key, a size or a time."""
    return len(set(map(plain_name, names)) & _USUAL_NAMES)


def find_columns(names: Sequence[str], layout: Layout, number: int) -> Columns:
    def find(chosen: str | None, usual: Sequence[set[str]], option: str) -> int | None:
        if chosen == "":
            return None
        if chosen is not None and names.count(chosen) == 1:
            return names.index(chosen)
        for group in [{plain_name(chosen)}] if chosen else usual:
            found = [at for at, name in enumerate(names) if plain_name(name) in group]
            if len(found) > 1:
                spelt = " or ".join(sorted({excerpt(names[at].lower()) for at in found}))
                raise refusal(f"{len(found)} columns named {spelt}", option, chosen)
            if found:
                return found[0]
        if chosen:
            raise refusal(f"no column named {chosen!r}", option, chosen)
        return None

    def refusal(what: str, option: str, chosen: str | None = None) -> TraceError:
        among = choices(names, option, chosen)
        return TraceError(f"line {number} has {what}: choose among {among} with {option}")

    key = find(layout.key_column, _KEY_NAMES, "--key-column")
    if key is None:
        raise refusal("no column named 'key'", "--key-column")
    size = find(layout.size_column, _SIZE_NAMES, "--size-column")
    time = find(layout.time_column, _TIME_NAMES, "--time-column") if layout.wants_times else None
    places = {plain_name(name): at for at, name in reversed(list(enumerate(names)))}
    date = places.get("date")
    is_stem = not layout.key_column and key == places.get("csuristem")
    query = places.get("csuriquery") if is_stem else None
    return Columns(key, size, time, None if time in (None, date) else date, query)


def repeats(cell: str, number: int, decimal_comma: bool) -> int:
    """How many requests a row stands for, by its `op_count`."""
    if cell.strip().casefold() in _NO_NUMBER:
        return 1
    if (count := _whole_number(cell, decimal_comma)) is None or count > _MOST_REPEATS:
        raise TraceError(
            f"line {number} has the op_count {excerpt(cell)}: write how many requests the row "
            "stands for, or rename the column to read each row once"
        )
    return count


def _size(cell: str, number: int, decimal_comma: bool) -> int | None:
    if cell.strip().casefold() in _NO_NUMBER:
        return None
    if (size := _whole_number(cell, decimal_comma)) is None:
        raise TraceError(
            f"line {number} has the size {excerpt(cell)}: write a whole number of bytes in plain "
            "digits, or ignore sizes with --size-column ''"
        )
    return size


def _whole_number(cell: str, decimal_comma: bool) -> int | None:
    cell = cell.strip()
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    if _EXPONENT.fullmatch(cell) and (value := Decimal(cell)) == int(value):
        return int(value)
    grouped = _THOUSANDS.fullmatch(cell)
    if grouped and not (decimal_comma and grouped[1] == ","):
        return int(cell.replace(grouped[1], ""))
    return None
