"""Sums of decimals as Redis makes them on x86-64: with a 64-bit significand, shown to 17 places.

Python's floats have 53 bits, and would make 0.1 + 0.2 differ from 0.3.
"""

import math
import re
from decimal import Decimal
from fractions import Fraction

_LONGEST = 5119
_BITS = 64
_LEAST_EXPONENT = -16445
_TOO_LARGE = 2**16384
_PLACES = 17
DECIMAL = re.compile(rb"([+-]?(?:\d++\.?\d*+|\.\d++))(?:e([+-]?\d++))?", re.I)
HEX = re.compile(rb"([+-]?)0x(?=\.?[\da-f])([\da-f]*+)\.?([\da-f]*+)(?:p([+-]?\d++))?", re.I)
INFINITY = re.compile(rb"[+-]?inf(?:inity)?", re.I)

# Every finite number is a `Fraction`. A float stands only for an infinity.
Number = Fraction | float


def parse(text: bytes) -> Number | None:
    if len(text) > _LONGEST:
        return None
    if match := DECIMAL.fullmatch(text):
        digits, exponent = match.groups(b"0")
        exact = Fraction(Decimal(digits.decode())) * _power(10, exponent, 5000 + len(digits))
    elif match := HEX.fullmatch(text):
        sign, whole, part, exponent = match.groups(b"0")
        exact = int(sign + whole + part, 16) * _power(2, exponent, 16500 + 4 * len(text))
        exact /= 16 ** len(part)
    else:
        return math.inf if INFINITY.fullmatch(text) else None
    number = _rounded(exact)
    return number if abs(number) < _TOO_LARGE and (number or not exact) else None


def add(one: Number, other: Number) -> bytes | None:
    """None if the sum is not finite."""
    if isinstance(one, float) or isinstance(other, float):
        return None
    if abs(total := _rounded(one + other)) >= _TOO_LARGE:
        return None
    scaled = round(total * 10**_PLACES)
    # Through Decimal, since Python refuses to print an integer of so many digits.
    digits = f"{Decimal(abs(scaled)):f}".zfill(_PLACES + 1)
    text = f"{digits[:-_PLACES]}.{digits[-_PLACES:]}".rstrip("0").rstrip(".")
    return (f"-{text}" if scaled < 0 else text).encode()


def _power(base: int, exponent: bytes, limit: int) -> Fraction:
    """`base` to the power of `exponent`, which is clamped to ±`limit` as a huge one is slow.

    At `limit`, any number but 0 is out of range already.
    """
    return Fraction(base) ** int(max(-limit, min(float(exponent), limit)))


def _rounded(exact: Fraction) -> Fraction:
    exponent = exact.numerator.bit_length() - exact.denominator.bit_length()
    exponent += abs(exact) >= Fraction(2) ** exponent
    unit = Fraction(2) ** max(exponent - _BITS, _LEAST_EXPONENT)
    return round(exact / unit) * unit
