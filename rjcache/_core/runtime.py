"""What the decision code may ask of time and of tasks.

The daemons and `AsyncClient` provide these with asyncio. `Client` provides calls that block, so its
coroutines never suspend. The cluster simulation provides a virtual clock.
"""

from collections.abc import Callable, Coroutine, Generator
from typing import Any, Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never goes back or stands still."""

    async def sleep(self, seconds: float) -> None: ...

    def random_id(self) -> int:
        """64 random bits, not all zero."""


class Signal(Protocol):
    def notify(self) -> None:
        """Wake those who are waiting now."""

    async def wait(self, seconds: float) -> None:
        """Return at the next `notify`, or after `seconds` at the latest."""


class Runtime(Clock, Protocol):
    def spawn(self, work: Coroutine[Any, Any, None]) -> None: ...

    def signal(self) -> Signal: ...

    def unix_time(self) -> float:
        """The wall clock, which may jump. Only Redis commands that name a Unix time use it."""


class Future(Protocol):
    """As much of an `asyncio.Future` as merging calls needs."""

    def __await__(self) -> Generator[Any, None, Any]: ...

    def done(self) -> bool: ...

    def set_result(self, result: Any, /) -> None: ...

    def set_exception(self, error: BaseException, /) -> None: ...

    def cancel(self) -> bool: ...


class Loop(Clock, Protocol):
    """An application's event loop, whose tasks may be cancelled at any time."""

    new_waiter: Callable[[], Future]

    def start(
        self, work: Coroutine[Any, Any, None], then: Callable[[BaseException | None], None]
    ) -> None:
        """Start `work` on the loop's next turn. When it ends, `then` gets its error, or None."""

    def is_cancellation(self, error: BaseException) -> bool:
        """Whether a task that ended with this was stopped from outside, and did not fail."""
