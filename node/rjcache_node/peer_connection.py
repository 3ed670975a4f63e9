# cython: annotation_typing=False
"""A connection to another node that can also send with no task. Compiled if it can be."""

import asyncio
import math
from collections.abc import Callable
from typing import Any

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure
from rjcache._core.routing.plain_messages import ID, Encoded
from rjcache._net.direct_async import TIMED_OUT, Connection
from rjcache._net.failures import TRUSTED_IDLE
from rjcache._net.framing import LENGTH_SIZE, pack_length
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.replication import wire
from rjcache_node.core.state.post import OnReply
from rjcache_node.sharing.clock import now

# Their ids are far above those of `Connection.call`, and all take this many bytes.
_FIRST_ID, _ID_SIZE = 2**56, 9
_ID_TAG, _LENGTH_SIZE, _parse = ID, LENGTH_SIZE, pb.Reply.FromString
_RECEIPT_START, _TRUSTED_IDLE = wire.BARE_RECEIPT_START, TRUSTED_IDLE
_RECEIPT_SIZE = len(_RECEIPT_START) + wire.RECEIPT.size


class Posted:
    """The requests that were sent so, and are still to be answered."""

    def __init__(self, connection: Connection, write: Callable[[bytes], None]) -> None:
        self._connection: Any = connection
        self._write = write
        self._loop = asyncio.get_running_loop()
        # By id: who waits, since when, and for how long.
        self.waiting: dict[int, tuple[OnReply, float, float]] = {}
        self._last_id = _FIRST_ID
        # One timer serves them all, as setting one for each would cost a fifth of a request.
        self._timer: Any = None
        self._timer_at = math.inf

    def send(self, request: Encoded, on_reply: OnReply) -> None:
        self._last_id += 1
        self._connection.used_at = began = now()
        timeout = request.timeout
        id_field = bytearray(1 + _ID_SIZE)
        id_field[0] = _ID_TAG
        for at in range(_ID_SIZE):
            id_field[1 + at] = self._last_id >> 7 * at & 0x7F | (0x80 if at + 1 < _ID_SIZE else 0)
        message = request.message
        self._write(b"".join((pack_length(len(message) + len(id_field)), message, id_field)))
        self.waiting[self._last_id] = on_reply, began, timeout
        if began + timeout < self._timer_at:
            self._set_timer(began + timeout)

    def is_whole_reply(self, data: bytes) -> bool:
        """Whether this is one frame, which begins with an id as long as those given out here."""
        size = len(data) - _LENGTH_SIZE
        if size <= _ID_SIZE or data[_LENGTH_SIZE] != _ID_TAG:
            return False
        for at in range(1, _ID_SIZE):
            if data[_LENGTH_SIZE + at] < 0x80:
                return False
        return data.startswith(pack_length(size))

    def take_frame(self, data: bytes) -> None:
        """Each write waits for a receipt, so one is read without the cost of a message object."""
        start = _LENGTH_SIZE + 1 + _ID_SIZE
        if len(data) != start + _RECEIPT_SIZE or not data.startswith(_RECEIPT_START, start):
            reply = _parse(data[_LENGTH_SIZE:])
            self.take(reply.id, reply)
            return
        id_ = 0
        for at in range(start - 1, _LENGTH_SIZE, -1):
            id_ = id_ << 7 | data[at] & 0x7F
        self.take(id_, data[start + len(_RECEIPT_START) :])

    def take(self, id_: int, reply: Any) -> None:
        waiter = self.waiting.pop(id_, None)
        if waiter is not None:
            waiter[0](reply)

    def fail(self, failure: Failure) -> None:
        waiting, self.waiting, self._connection = self.waiting, {}, None
        for on_reply, _, _ in waiting.values():
            self._loop.call_soon(on_reply, failure)

    def _set_timer(self, time: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at = self._loop.call_later(time - now(), self._time_out), time

    def _time_out(self) -> None:
        self._timer, self._timer_at, soonest, time = None, math.inf, math.inf, now()
        for id_, (on_reply, began, timeout) in list(self.waiting.items()):
            if began + timeout > time:
                soonest = min(soonest, began + timeout)
            elif self.waiting.pop(id_, None):
                outcome = self._connection.judge(TIMED_OUT, began, timeout)
                self._loop.call_soon(on_reply, outcome)
        if soonest < math.inf:
            self._set_timer(soonest)


def post(network: Any, member: Member, request: Encoded, on_reply: OnReply) -> None:
    """`PeerNetwork.send`. It is here so that the usual case runs no interpreted code."""
    connection = network._connections.get(member.address)
    is_fresh = connection is not None and now() - connection.used_at <= _TRUSTED_IDLE
    if is_fresh and connection.is_open and not connection._transport.is_closing():
        posted = connection.posted
        posted.send(request, on_reply)
    else:
        network.send_another_way(member, request, on_reply)


class PeerConnection(Connection):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.posted = Posted(self, transport.write)  # type: ignore[attr-defined]
        self._is_between_frames = True
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        """Most reads are one reply to a posted request, and need no buffer."""
        if not (self._is_between_frames and self.is_open and self.posted.is_whole_reply(data)):
            super().data_received(data)
            self._is_between_frames = not self._reader.buffered
            return
        self._heard_at = now()
        try:
            self.posted.take_frame(data)
        except Exception as error:
            self._break(error)

    def is_awaited(self) -> bool:
        return super().is_awaited() or bool(self.posted.waiting)

    def _take(self, reply: pb.Reply) -> None:
        if reply.id < _FIRST_ID:
            super()._take(reply)
            return
        self.posted.take(reply.id, reply)
        if not self.is_open:
            self.retire()

    def _end(self, failure: Failure) -> None:
        super()._end(failure)
        self.posted.fail(failure)
