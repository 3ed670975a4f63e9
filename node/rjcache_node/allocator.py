"""Telling glibc how much of the memory that a node frees it should keep for next time."""

import asyncio
import contextlib
import ctypes

from rjcache_node.core.state.large import LargeCollections

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LIBC = ctypes.CDLL(None)
_KEPT = 8 * 2**20
_LARGEST_KEPT = 4 * 2**20


def share_one_heap() -> None:
    """Call it before any thread starts. Each of gRPC's would keep megabytes in its own heap."""
    _set(_M_ARENA_MAX, 1)


def keep_freed_buffers() -> None:
    """With no entries on the heap, it would shrink after each request and fault in for the next."""
    _set(_M_TRIM_THRESHOLD, _KEPT)
    _set(_M_MMAP_THRESHOLD, _LARGEST_KEPT)


async def keep_returning_memory(large: LargeCollections) -> None:
    """That which large collections free. By itself, glibc gives back only the top of its heap."""
    has_freed = asyncio.Event()
    large.on_freed = has_freed.set
    while True:
        await has_freed.wait()
        has_freed.clear()
        with contextlib.suppress(MemoryError):
            while not has_freed.is_set() and large.compact():
                await asyncio.sleep(0)
        with contextlib.suppress(AttributeError):
            _LIBC.malloc_trim(0)


def _set(option: int, value: int) -> None:
    # Other C libraries have no such call.
    with contextlib.suppress(AttributeError):
        _LIBC.mallopt(option, value)
