"""Telling glibc how much of the memory that a node frees it should keep for next time."""

import contextlib
import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_KEPT = 8 * 2**20
_LARGEST_KEPT = 4 * 2**20


def share_one_heap() -> None:
    """Call it before any thread starts. Each of gRPC's would keep megabytes in its own heap."""
    _set(_M_ARENA_MAX, 1)


def keep_freed_buffers() -> None:
    """With no entries on the heap, it would shrink after each request and fault in for the next."""
    _set(_M_TRIM_THRESHOLD, _KEPT)
    _set(_M_MMAP_THRESHOLD, _LARGEST_KEPT)


def _set(option: int, value: int) -> None:
    # Other C libraries have no such call.
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).mallopt(option, value)
