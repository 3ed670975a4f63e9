# cython: annotation_typing=False
"""A sorted set's scores, as Redis 7.0 reads and writes them. This is compiled if it can be."""

import math

from rjcache_node.core.values.long_double import DECIMAL, HEX, INFINITY

_ZEROS = b"+-0."
_POINT, _DIGIT_ZERO = bytearray(b".0")
# No number of so many digits is out of range, and each whole number below this is exact.
_LONGEST_PLAIN, _EXACT_BELOW = 32, 2.0**53


def parse_double(text: bytes, may_be_out_of_range: bool = False) -> float | None:
    """None if it is not a number, or is one that no double comes near."""
    if _is_plain(text):
        return float(text)
    if match := DECIMAL.fullmatch(text):
        number, digits = float(text), match[1]
    elif match := HEX.fullmatch(text):
        number, digits = _from_hex(text), match[2] + match[3]
    else:
        return float(text) if INFINITY.fullmatch(text) else None
    is_out_of_range = math.isinf(number) or (number == 0 and digits.strip(_ZEROS))
    return None if is_out_of_range and not may_be_out_of_range else number


def parse_loosely(text: bytes, *, may_be_out_of_range: bool = False) -> float | None:
    """As Redis reads the end of a range, or what SORT sorts: spaces may lead, and nothing is 0."""
    text = text.partition(b"\0")[0]
    return parse_double(text.lstrip(), may_be_out_of_range) if text else 0.0


def spell_double(number: float) -> bytes:
    if 0 < number < _EXACT_BELOW and number % 1 == 0:
        return b"%d" % number
    return b"%.17g" % number


def _is_plain(text: bytes) -> bool:
    """Whether it is a few digits, with at most one point among them. Most scores are."""
    if len(text) > _LONGEST_PLAIN:
        return False
    points = 0
    for byte in text:
        if byte == _POINT:
            points += 1
        elif not _DIGIT_ZERO <= byte <= _DIGIT_ZERO + 9:
            return False
    return points < min(len(text), 2)


def _from_hex(text: bytes) -> float:
    try:
        return float.fromhex(text.decode())
    except OverflowError:
        return -math.inf if text.startswith(b"-") else math.inf
