"""Keeping glibc from handing a large request's buffers back to the system, only to ask again."""

import contextlib
import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT = 8 * 2**20
_LARGEST_KEPT = 4 * 2**20


def keep_freed_buffers() -> None:
    """With no entries on the heap, it would shrink after each request and fault in for the next."""
    # Other C libraries have no such call.
    with contextlib.suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, _KEPT)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
