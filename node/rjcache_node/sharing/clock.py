# cython: annotation_typing=False
"""`clocks.now`, for code that reads it on every request. Compiled, it costs a third as much."""

import time

from rjcache._net import clocks

_CLOCK = clocks.CLOCK


def now() -> float:
    return time.clock_gettime(_CLOCK)
