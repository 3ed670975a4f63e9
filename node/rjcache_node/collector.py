"""Keeping Python's garbage collector from pausing a node that holds millions of objects."""

import asyncio
import gc

_INTERVAL = 0.2
# A collection of this many objects takes a few milliseconds.
_MOST_OLD_OBJECTS = 20_000


async def keep_collections_short() -> None:
    """Set long-lived objects aside, where no collection looks at them.

    They are nearly all entries, which are in no cycle and so are still freed when they are dropped.
    This goes by the clock: Python counts allocations less frees, so under steady overwriting it
    would let a million young objects gather, and then look at them all at once.
    """
    while True:
        gc.collect(1)
        if len(gc.get_objects(2)) > _MOST_OLD_OBJECTS:
            gc.collect()
            gc.freeze()
        await asyncio.sleep(_INTERVAL)
