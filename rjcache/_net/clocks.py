"""Real time."""

import functools
import os
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

# A lease must also run out while the machine is suspended, which CLOCK_MONOTONIC skips on Linux.
CLOCK: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
now: Callable[[], float] = functools.partial(time.clock_gettime, CLOCK)


def random_id() -> int:
    # From the system, so that neither a fork nor `random.seed` can repeat one.
    return int.from_bytes(os.urandom(8)) or 1


class BlockingClock:
    now = staticmethod(now)
    random_id = staticmethod(random_id)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


def run_blocking(work: Coroutine[Any, Any, T]) -> T:
    """For a coroutine whose every wait blocks, and which therefore finishes in one step."""
    try:
        work.send(None)
    except StopIteration as finished:
        result: T = finished.value
        return result
    raise AssertionError("a blocking call was suspended")
