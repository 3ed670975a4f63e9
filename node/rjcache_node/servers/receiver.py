"""What a direct connection does with its bytes before any Python runs. This is compiled.

A process that has just woken has cold caches, and the interpreter's share of a request would cost
more than all the rest of it.
"""

import asyncio
from collections.abc import Callable

import cython
from cython import Py_ssize_t, bint, double, size_t, uint
from cython.cimports.rjcache_node.core.fast_path.compiled import CompiledFastPath
from cython.cimports.rjcache_node.core.fast_path.plain_messages import (
    LENGTH_SIZE,
    Span,
    frame_length,
)
from cython.cimports.rjcache_node.core.store.packed.records import Bytes
from cython.cimports.rjcache_node.servers.socket_writer import SocketWriter
from cython.cimports.rjcache_node.sharing.c_time import clock_gettime

from rjcache._net import clocks
from rjcache._net.framing import pack_length
from rjcache_node import metrics
from rjcache_node.core.fast_path.interface import SendLater
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.room import FREE, NoRoom

# Past this many bytes in and out, the server takes over. It gives other connections their turn, and
# sees whether the caller reads its replies.
_BYTES_A_TURN = cython.declare(size_t, 2**16)
# And past this many seconds, as a few bytes can be a script that runs for milliseconds.
_LONGEST_TURN = cython.declare(double, 0.002)
_FREE = cython.declare(Py_ssize_t, FREE)
_TIMED_ONE_IN = cython.declare(uint, metrics.TIMED_ONE_IN)
_answered = cython.declare(uint, 0)


@cython.final
@cython.cclass
class Receiver:
    def __init__(
        self,
        fast_path: CompiledFastPath,
        commons: Commons,
        now: Callable[[], float],
        in_general: Callable[[bytes], None],
        send_large: Callable[[bytes, bytes, int], None],
        on_timed: Callable[[float], None],
    ) -> None:
        """`send_large` gets a request, its framed reply, and how much of that has been written."""
        self.is_clear = False
        self.held = 0
        self.send_later: SendLater = self._send_held
        self.on_held_reply: SendLater = None
        self._fast_path = fast_path
        self._room = commons.room
        self._on_large = commons.turns.check_time_for
        self._now = now
        self._clock = clocks.CLOCK if now is clocks.now else -1
        self._in_general = in_general
        self._send_large = send_large
        self._on_timed = on_timed

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._writer = SocketWriter(transport, [])

    def connection_lost(self) -> None:
        self.is_clear = False
        self.send_later = self.on_held_reply = None
        self._in_general = self._send_large = None  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        """Answer the frames that the fast path can, up to the first that it cannot."""
        global _answered
        start: Bytes = data
        size: size_t = len(data)
        used: size_t = 0
        sent: size_t = 0
        began: double = 0
        while self.is_clear and size - used >= LENGTH_SIZE and used + sent < _BYTES_A_TURN:
            length: size_t = frame_length(start + used)
            if length > size - used - LENGTH_SIZE:
                break
            now: double = self._time()
            began = began or now
            if now > began + _LONGEST_TURN:
                break
            message: Span = Span(data=start + used + LENGTH_SIZE, size=length)
            reply: bytes | None
            try:
                reply = self._fast_path.reply_to(
                    message, now, True, self._on_large, self.send_later
                )
            except NoRoom:
                break
            if reply is None:
                break
            used += LENGTH_SIZE + length
            if not reply:
                self.held += 1
                continue
            sent += len(reply)
            taken: Py_ssize_t = 0
            # A reply that has begun must be finished, so there has to be room for its rest.
            if used == size and (len(reply) <= _FREE or self._has_room_for(len(reply))):
                taken = self._writer.offer(reply)
            if len(reply) - taken > _FREE:
                self._send_large(data[used - length : used], reply, taken)
            elif taken < len(reply):
                self.write(reply[taken:])
            _answered += 1
            if _answered % _TIMED_ONE_IN == 0:
                self._on_timed(self._time() - now)
        if used < size:
            self._in_general(data[used:])

    def _send_held(self, reply: bytes) -> None:
        self.held -= 1
        if self.is_clear and len(reply) <= _FREE:
            self._write_small(pack_length(len(reply)) + reply)
        elif self.on_held_reply is not None:
            self.on_held_reply(reply)

    @cython.cfunc
    def _write_small(self, data: bytes) -> cython.void:
        taken: Py_ssize_t = self._writer.offer(data)
        if taken < len(data):
            self.write(data[taken:])

    @cython.ccall
    def write(self, data: bytes | memoryview) -> cython.void:
        self._writer.write(data)

    @cython.cfunc
    def _has_room_for(self, size: Py_ssize_t) -> bint:
        has_room: bint = size <= self._room.largest_unclaimed or self._room.fits(size)
        return has_room

    @cython.cfunc
    def _time(self) -> double:
        if self._clock < 0:
            return self._now()
        seconds: double = clock_gettime(self._clock)
        return seconds
