"""What a pipeline needs of its connection."""

from collections.abc import Callable
from typing import Protocol

from rjcache_node.sharing.parcels import Parcel


class Outlet(Protocol):
    # A quicker `send`, for a few kilobytes to a caller that has read all its replies.
    write: Callable[[bytes], None]

    def send(self, reply: bytes | Parcel) -> None: ...

    def has_backlog(self) -> bool:
        """Whether commands wait behind the wave."""

    def review(self) -> None:
        """The pipeline has stopped for now. See to its limits and deadlines, and its end."""
