"""What a pipeline needs of its connection."""

from collections.abc import Callable
from typing import Protocol


class Outlet(Protocol):
    write: Callable[[bytes], None]

    def write_large(self, data: bytes) -> None: ...

    def review(self) -> None:
        """The pipeline has stopped for now. See to its limits and deadlines, and its end."""
