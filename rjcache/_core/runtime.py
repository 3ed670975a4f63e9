"""What the decision code may ask of time and of tasks.

The daemons and `AsyncClient` provide these with asyncio. `Client` provides calls that block, so its
coroutines never suspend. The cluster simulation provides a virtual clock.
"""

from collections.abc import Coroutine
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
        """Until the next `notify`, or for this long."""


class Runtime(Clock, Protocol):
    def spawn(self, work: Coroutine[Any, Any, None]) -> None: ...

    def signal(self) -> Signal: ...
