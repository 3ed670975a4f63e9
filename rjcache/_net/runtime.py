"""Tasks, timers and signals from asyncio."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from rjcache._core.runtime import Future
from rjcache._net import clocks


def _wake(waiter: "asyncio.Future[None]") -> None:
    if not waiter.done():
        waiter.set_result(None)


class AsyncSignal:
    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[None], None] = {}

    def notify(self) -> None:
        for waiter in self._waiters:
            _wake(waiter)

    async def wait(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        timer = loop.call_later(seconds, _wake, waiter)
        self._waiters[waiter] = None
        try:
            await waiter
        finally:
            timer.cancel()
            del self._waiters[waiter]


class AsyncClock:
    now = staticmethod(clocks.now)
    random_id = staticmethod(clocks.random_id)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


class AsyncLoop(AsyncClock):
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._tasks: dict[asyncio.Task[None], Callable[[BaseException | None], None]] = {}
        self.new_waiter: Callable[[], Future] = self._loop.create_future

    def start(
        self, work: Coroutine[Any, Any, None], then: Callable[[BaseException | None], None]
    ) -> None:
        # Not `create_task`, since an eager task factory would begin it at once.
        task = asyncio.Task(work, loop=self._loop)
        self._tasks[task] = then
        task.add_done_callback(self._finished)

    def is_cancellation(self, error: BaseException) -> bool:
        # asyncio itself raises the last two out of the loop.
        return isinstance(error, asyncio.CancelledError | KeyboardInterrupt | SystemExit)

    def _finished(self, task: "asyncio.Task[None]") -> None:
        self._tasks.pop(task)(asyncio.CancelledError() if task.cancelled() else task.exception())


class AsyncRuntime(AsyncClock):
    """For a daemon: a background task that fails ends it, rather than leave it half alive."""

    unix_time = staticmethod(time.time)

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()
        self.failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def signal(self) -> AsyncSignal:
        return AsyncSignal()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _finished(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self.failed.done():
            self.failed.set_exception(error)
