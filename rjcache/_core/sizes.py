"""Byte counts as people write them."""

import re
from fractions import Fraction

from rjcache._core.limits import LARGEST_VALUE

_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def parse_size(text: str) -> int:
    """Bytes in `1000`, `64MB` or `256MiB`. Kubernetes' `256Mi` works too."""
    match = _SIZE.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{text!r} is not a size: write bytes, or a number with KiB, MiB or GiB")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return int(Fraction(number) * (1024 if binary else 1000) ** power)


def check_max_value(size: int) -> int:
    if not 1 <= size <= LARGEST_VALUE:
        raise ValueError(f"--max-value must be from 1 byte to {format_size(LARGEST_VALUE)}")
    return size


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.1f}".removesuffix(".0") + f" {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
