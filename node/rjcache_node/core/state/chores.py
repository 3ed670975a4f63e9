"""A node's work in the background, which never ends."""

import logging
from collections.abc import Awaitable, Callable

from rjcache._core.runtime import Runtime

log = logging.getLogger("rjcache.node")

_RESTART_PAUSE = 0.1


def start_chore(runtime: Runtime, chore: Callable[[], Awaitable[None]]) -> None:
    """It starts again if it gets no memory."""

    async def keep_running() -> None:
        while True:
            try:
                await chore()
            except MemoryError:
                log.warning("a background task got no memory, and will start again")
            await runtime.sleep(_RESTART_PAUSE)

    runtime.spawn(keep_running())
