"""The work that goes on beside a computation: on threads, or on asyncio."""

import _thread
import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from rjcache._client.filling import HEARTBEAT_INTERVAL, Heartbeat
from rjcache._core.routing.delivery import Answer
from rjcache._errors import CacheError
from rjcache._net.aside import held_lock
from rjcache._net.clocks import BlockingClock, run_blocking
from rjcache._net.runtime import AsyncClock

_Undo = Callable[[Answer], Awaitable[None]]
_Work = Callable[[], Coroutine[Any, Any, None]]

_BRIEFLY = 0.1


class OnThreads(BlockingClock):
    """Bare ones, since `Thread.start` does not survive an interruption."""

    def repeat(self, heartbeat: Heartbeat) -> Callable[[], object]:
        over = held_lock()

        async def keep_sending() -> None:
            while not over.acquire(timeout=HEARTBEAT_INTERVAL) and await heartbeat():
                pass

        def stop() -> None:
            if over.locked():
                over.release()

        _thread.start_new_thread(lambda: run_blocking(keep_sending()), ())
        return stop

    async def begin(self, work: _Work) -> None:
        finished = held_lock()

        def run() -> None:
            try:
                run_blocking(work())
            finally:
                finished.release()

        _thread.start_new_thread(run, ())
        finished.acquire(timeout=_BRIEFLY)

    async def see_through(self, call: Awaitable[Answer], undo: _Undo) -> Answer:
        return await call


class OnAsyncio(AsyncClock):
    def __init__(self) -> None:
        # The loop holds its tasks only weakly.
        self._tasks: set[asyncio.Task[None]] = set()

    def repeat(self, heartbeat: Heartbeat) -> Callable[[], object]:
        async def keep_sending() -> None:
            await asyncio.sleep(HEARTBEAT_INTERVAL)
            while await heartbeat():
                await asyncio.sleep(HEARTBEAT_INTERVAL)

        return self._start(keep_sending()).cancel

    async def begin(self, work: _Work) -> None:
        await asyncio.wait([self._start(work())], timeout=_BRIEFLY)

    async def see_through(self, call: Awaitable[Answer], undo: _Undo) -> Answer:
        answer = asyncio.ensure_future(call)

        async def undo_when_answered() -> None:
            try:
                await undo(await answer)
            except CacheError:
                return  # Nothing was granted.

        try:
            return await asyncio.shield(answer)
        except asyncio.CancelledError:
            self._start(undo_when_answered())
            raise

    def _start(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
