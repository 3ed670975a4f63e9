"""Noticing a `fork` without a system call, which would slow every read from a near cache.

A hook will not do, since servers written in C fork without running Python's.
"""

import functools
import mmap
import operator
import os
import sys
from collections.abc import Callable

from rjcache._errors import reraise_if_interruption

# Since Linux 4.14. A child finds such memory zeroed.
_MADV_WIPEONFORK = 18
_NO_SUCH_ADVICE = -1


def same_process_check() -> Callable[[], object]:
    """A function that is true in this process, and false in any that is forked from it."""
    if sys.platform == "linux":
        page = mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
        # An emulator such as QEMU may accept any advice, and follow none.
        if not _takes(page, _NO_SUCH_ADVICE) and _takes(page, _MADV_WIPEONFORK):
            page[0] = 1
            return functools.partial(operator.getitem, page, 0)
    pid = os.getpid()
    return lambda: os.getpid() == pid


def _takes(page: mmap.mmap, advice: int) -> bool:
    try:
        page.madvise(advice)
    except OSError as error:
        reraise_if_interruption(error)
        return False
    return True
