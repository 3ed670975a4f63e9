# cython: annotation_typing=False
"""Integers as Redis spells them. This is compiled where there is a compiler."""

from rjcache._core.limits import INT64

_MINUS, _ZERO = bytearray(b"-0")
# So many digits always fit in 64 bits, and one more may.
_SAFE_DIGITS = 18
_LEAST, _MOST = INT64[0], INT64[-1]


def parse_integer(text: bytes) -> int | None:
    """None unless it fits signed 64 bits, and has no plus sign, space or leading zero."""
    size = len(text)
    first = 1 if size and text[0] == _MINUS else 0
    if not first < size <= first + _SAFE_DIGITS + 1 or (text[first] == _ZERO and size > 1):
        return None
    if size - first > _SAFE_DIGITS:
        return int(text) if text[first:].isdigit() and fits_64_bits(int(text)) else None
    number = 0
    for at in range(first, size):
        if not _ZERO <= text[at] <= _ZERO + 9:
            return None
        number = number * 10 + text[at] - _ZERO
    return -number if first else number


def fits_64_bits(number: int) -> bool:
    return _LEAST <= number <= _MOST
