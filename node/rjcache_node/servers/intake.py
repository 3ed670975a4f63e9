# cython: annotation_typing=False
"""How much a connection reads at a time. Every read comes through here, so this is compiled.

The event loop would read 256 KiB from each connection before it could be paused. With thousands of
them, that alone would be far more than the node has room for.
"""

from collections.abc import Callable

from rjcache_node.sharing.clock import now
from rjcache_node.sharing.room import FREE, LARGE, Room
from rjcache_node.sharing.turns import Turns

# All connections read into this, since each read is copied out before the next.
_BUFFER = bytearray(LARGE)
_WHOLE = memoryview(_BUFFER)


class Intake:
    def __init__(
        self,
        room: Room,
        turns: Turns,
        receive: Callable[[bytes], None],
        put_off: Callable[[bytes], None],
    ) -> None:
        self.room = room
        self._turns = turns
        self.receive = receive
        self._put_off = put_off
        self._start = _BUFFER
        # What it may read while memory or time is short, for it has room for that much.
        self.read_limit = FREE
        # Some of its input waits for a later turn, and the rest must follow that.
        self.is_behind = False
        self._is_late = False

    def get_buffer(self, sizehint: int) -> memoryview:
        self._is_late = self._is_turn_over()
        if self._is_late or self.room.is_full:
            return _WHOLE[: self.read_limit]
        return _WHOLE

    def buffer_updated(self, nbytes: int) -> None:
        (self._put_off if self._is_late else self.receive)(bytes(self._start[:nbytes]))

    def data_received(self, data: bytes) -> None:
        """The loop calls this in place of the two above, once `Link` has lifted the limit."""
        (self._put_off if self._is_turn_over() else self.receive)(data)

    def close(self) -> None:
        """Let go of the connection, so that it is freed without a collection."""
        self.receive = self._put_off = discard

    def _is_turn_over(self) -> bool:
        is_in_slice = now() < self._turns.slice_ends
        return self.is_behind or (not is_in_slice and self._turns.is_over())


def discard(data: bytes) -> None:
    pass
