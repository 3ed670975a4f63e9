"""Large replies on their way out. A herd that asks for one value is sent one copy of it."""

from typing import NamedTuple
from weakref import WeakValueDictionary

from rjcache_node.sharing.room import LARGE, Claim, Lane, Room

# Replies of one value may differ in so many bytes at the start, as their lengths and ids do.
_OWN_START = 32
_SAMPLE = 64


class Body:
    __slots__ = ("__weakref__", "claim", "data")

    def __init__(self, data: memoryview, claim: Claim) -> None:
        self.data = data
        self.claim = claim


class Parcel(NamedTuple):
    """Its three parts are sent in order. The body keeps its room until no parcel has it."""

    head: bytes
    body: Body
    tail: bytes


class Parcels(Lane):
    """The lane of a listener's replies."""

    def __init__(self, room: Room) -> None:
        super().__init__(room, room.size // 3)
        self._bodies: WeakValueDictionary[bytes, Body] = WeakValueDictionary()
        # For a lone reply of middling size, which would be buried under others' pipelines.
        self.express = Lane(room, room.size // 8)

    def lane_for(self, size: int, *, is_pipelined: bool) -> Lane:
        return self.express if 0 < size <= LARGE and not is_pipelined else self

    def pack(
        self,
        data: bytes | bytearray,
        head: bytes = b"",
        tail: bytes = b"",
        claim: Claim | None = None,
    ) -> Parcel:
        """Raises `NoRoom`, unless the same data is on its way out already."""
        sample = bytes(data[-64 * _SAMPLE :: _SAMPLE] + data[-_SAMPLE:])
        body = self._bodies.get(sample)
        if body is None or not self._may_share(body, data):
            claim = claim or Claim(self)
            claim.take(len(data))
            claim.resize(len(data))
            body = self._bodies[sample] = Body(memoryview(data)[_OWN_START:], claim)
        return Parcel(head + data[: len(data) - len(body.data)], body, tail)

    def _may_share(self, body: Body, data: bytes | bytearray) -> bool:
        # Or a herd could keep the overdraft for ever.
        if body.claim.is_overdrawn and self.waiters:
            return False
        return len(data) - len(body.data) <= 2 * _OWN_START and data.endswith(body.data)
