"""Dates, times and their zones, as the payloads of the default serializer's extensions."""

import struct
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from rjcache._errors import reraise_if_interruption

_FIXED_OFFSET = b"O"
_NAMED_OFFSET = b"N"
_IANA_ZONE = b"Z"

_DATE_FIELDS = struct.Struct(">HBB")
_TIME_FIELDS = struct.Struct(">BBBIB")
_TIMEDELTA_FIELDS = struct.Struct(">iII")
_OFFSET_FIELD = struct.Struct(">q")
_MICROSECOND = timedelta(microseconds=1)


def dump_date(day: date) -> bytes:
    return _DATE_FIELDS.pack(day.year, day.month, day.day)


def load_date(payload: bytes) -> date:
    return date(*_DATE_FIELDS.unpack(payload))


def dump_time(at: time | datetime) -> bytes:
    return _TIME_FIELDS.pack(at.hour, at.minute, at.second, at.microsecond, at.fold) + _dump_zone(
        at
    )


def load_time(payload: bytes) -> time:
    hour, minute, second, microsecond, fold = _TIME_FIELDS.unpack_from(payload)
    zone = _load_zone(payload[_TIME_FIELDS.size :])
    return time(hour, minute, second, microsecond, zone, fold=fold)


def dump_datetime(moment: datetime) -> bytes:
    return dump_date(moment) + dump_time(moment)


def load_datetime(payload: bytes) -> datetime:
    size = _DATE_FIELDS.size
    return datetime.combine(load_date(payload[:size]), load_time(payload[size:]))


def dump_timedelta(span: timedelta) -> bytes:
    return _TIMEDELTA_FIELDS.pack(span.days, span.seconds, span.microseconds)


def load_timedelta(payload: bytes) -> timedelta:
    return timedelta(*_TIMEDELTA_FIELDS.unpack(payload))


def _dump_zone(moment: time | datetime) -> bytes:
    zone = moment.tzinfo
    if type(zone) is ZoneInfo and _is_same_in_zone(moment, zone.key):
        return _IANA_ZONE + zone.key.encode()
    if (offset := moment.utcoffset()) is None:
        return b""
    field = _OFFSET_FIELD.pack(offset // _MICROSECOND)
    if type(zone) is timezone and (name := zone.tzname(None)) != timezone(offset).tzname(None):
        return _NAMED_OFFSET + field + name.encode("utf-8", "surrogatepass")
    # Any other kind of zone would need its own code to be read.
    return _FIXED_OFFSET + field


def _is_same_in_zone(moment: time | datetime, key: str | None) -> bool:
    # A ZoneInfo that was read from a file has no key, or one that need not name its rules.
    try:
        return key is not None and moment.replace(tzinfo=ZoneInfo(key)) == moment
    except (KeyError, OSError, ValueError) as error:
        reraise_if_interruption(error)
        return False


def _load_zone(payload: bytes) -> tzinfo | None:
    form, rest = payload[:1], payload[1:]
    if not form:
        return None
    if form == _IANA_ZONE:
        return ZoneInfo(rest.decode())
    if form == _FIXED_OFFSET:
        return timezone(_load_offset(rest))
    if form == _NAMED_OFFSET:
        size = _OFFSET_FIELD.size
        return timezone(_load_offset(rest[:size]), rest[size:].decode("utf-8", "surrogatepass"))
    raise ValueError(f"unknown form of time zone {form!r}")


def _load_offset(field: bytes) -> timedelta:
    return timedelta(microseconds=_OFFSET_FIELD.unpack(field)[0])
