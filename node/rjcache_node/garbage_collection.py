"""Keeping Python's garbage collector from pausing a node whose entries are millions of objects."""

import asyncio
import gc

_QUIET_INTERVAL = 0.1
_BUSY_INTERVAL = 0.015
# A collection takes about a millisecond for each thousand objects that it looks at.
_MOST_SURVIVORS = 500


async def keep_collections_short() -> None:
    """Set surviving objects aside, where no later collection looks at them.

    They are nearly all entries, which are in no cycle and so are still freed when they are dropped.
    This goes by the clock: Python counts allocations less frees, so under steady overwriting it
    would let a million young objects gather, and then look at them all at once.
    """
    while True:
        gc.collect()
        is_busy = len(gc.get_objects()) > _MOST_SURVIVORS
        if is_busy:
            gc.freeze()
        await asyncio.sleep(_BUSY_INTERVAL if is_busy else _QUIET_INTERVAL)
