"""The memory that Redis callers may hold a node to: in commands, and in replies not yet read."""

import contextlib
from collections.abc import Iterator

from rjcache._core.routing.delivery import Budget, OverBudget
from rjcache._core.sizes import format_size

# Any connection may hold this much, however crowded the node is.
SMALL = 2**16
CROWDED = "too many large commands and replies are under way at once"


class Room:
    def __init__(self, size: int) -> None:
        self._size = size
        self.share = size // 2
        self.used = 0

    @property
    def is_crowded(self) -> bool:
        return self.used > self._size

    def obstacle_to(self, held: int) -> str:
        """Why one caller may not hold this much, or ""."""
        if held > self.share:
            return f"one connection may hold {format_size(self.share)} of commands and replies"
        return CROWDED if held > SMALL and self.is_crowded else ""

    @contextlib.contextmanager
    def budget(self) -> Iterator[Budget]:
        """For a reply that is gathered piece by piece."""
        claim = _Claim(self)
        try:
            yield claim
        finally:
            self.used -= claim.spent


class _Claim(Budget):
    def __init__(self, room: Room) -> None:
        self._room = room
        self.spent = 0

    def spend(self, size: int) -> None:
        self.spent += size
        self._room.used += size
        if obstacle := self._room.obstacle_to(self.spent):
            raise OverBudget(f"the reply is too large, as {obstacle}: ask for less")
