"""The direct transport's listening side."""

import asyncio
import logging
from collections.abc import Coroutine
from functools import partial
from time import monotonic, perf_counter
from typing import Any

from google.protobuf.message import DecodeError

from rjcache._core.limits import FRAMES_A_RUN
from rjcache._core.operations import OPERATIONS, READS
from rjcache._daemon.guard import Guard
from rjcache._daemon.servers import HANDSHAKE_WITHIN
from rjcache._net.failures import LINGER
from rjcache._net.framing import (
    LENGTH_SIZE,
    MAX_HELLO,
    FrameReader,
    FrameTooLarge,
    frame,
    has_more_frames,
    is_one_frame,
    pack_length,
)
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.operations import DECIDERS
from rjcache_node.core.node import Node
from rjcache_node.core.state.calls import Later, NoAnswer, longest_wait
from rjcache_node.metrics import Latency
from rjcache_node.servers import limits
from rjcache_node.servers.link import Link
from rjcache_node.servers.listening import Listener, keep_deadlines
from rjcache_node.servers.receiving import new_receiver
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.parcels import Parcel, Parcels
from rjcache_node.sharing.room import FREE, Claim, Lane, NoRoom

log = logging.getLogger("rjcache.node")

_LONGEST_GOODBYE = 2.0
_NOT_A_MESSAGE = "a frame is not a message of the direct protocol"
_TOO_SLOW = "the caller took too long to send a frame or read a reply"
# Seconds for which one connection's backlog may keep the rest waiting.
_LONGEST_TURN = 0.001
# With so many replies waiting for room, a client is not read.
_AWAITED_REPLIES = 2
_FEW_REQUESTS = 12
# Bytes. A smaller request claims no room while it waits: `lets_wait` bounds those.
_TINY = 256
_TO_A_HOME = {op for op, each in OPERATIONS.items() if (each.short_for or op) in DECIDERS}


class DirectServer:
    def __init__(
        self,
        node: Node,
        guard: Guard,
        latency: Latency,
        commons: Commons,
        max_frame: int,
        max_connections: int,
    ) -> None:
        self.node = node
        self.guard = guard
        self.latency = latency
        self.turns = commons.turns
        self.commons = commons
        self.room = commons.room
        self.requests = Lane(commons.room)
        # One of these connections carries all of another node's callers, who must not queue behind
        # a stalled client.
        self.peers_requests = Lane(commons.room)
        # Nor may a home's changes queue behind writes, which may be waiting for changes from here.
        self.changes = Lane(commons.room)
        self.replies = Parcels(commons.room)
        self.max_frame = max_frame
        self.max_connections = max_connections
        self.connections: set[_Connection] = set()
        # Those that owe a greeting, the rest of a frame or a read, and by when.
        self.deadlines: dict[_Connection, float] = {}
        # The requests that have to wait, and how many keys each has.
        self.waiting: dict[asyncio.Task[None], int] = {}
        self.waiting_keys = 0
        self.emptied = asyncio.Event()
        self._listener = Listener(guard, lambda: _Connection(self))

    async def listen(self, address: str) -> None:
        await self._listener.listen(address)

    async def keep_deadlines(self) -> None:
        await keep_deadlines(self.deadlines, _Connection.time_out, self.turns)

    def lets_wait(self, request: pb.Request) -> bool:
        if len(self.waiting) >= limits.MAX_WAITING_IN_ALL:
            return request.op == pb.OP_LISTEN
        if self.waiting_keys < limits.MAX_WAITING_KEYS:
            return True
        # A router sends a refused batch again. A node whose fetch or recall was refused would take
        # this one for silent, and fail its own callers.
        return len(request.keys) <= 1 or request.op not in _TO_A_HOME

    async def close(self) -> None:
        self._listener.close()
        self.emptied.clear()
        for connection in list(self.connections):
            connection.say_goodbye()
        if self.connections:
            try:
                await asyncio.wait_for(self.emptied.wait(), _LONGEST_GOODBYE)
            except TimeoutError:
                log.warning("%d connections had requests still waiting", len(self.connections))


class _Connection(Link):
    def __init__(self, server: DirectServer) -> None:
        self._server = server
        self._handle = server.node.handler.handle
        self._fast_path = server.node.fast_path
        self._receiver = new_receiver(
            self._fast_path, server.commons, self._take_in, self._send_framed, server.latency.record
        )
        self._receiver.on_held_reply = self._send_held
        super().__init__(server.requests, server.turns, self._receiver.data_received)
        self._reader = FrameReader(MAX_HELLO)
        # The requests that have to wait, and the size of each.
        self._waiting: dict[asyncio.Task[None], int] = {}
        self._waiting_size = 0
        # Those of them that wait for room for their replies, and how many may.
        self._awaited_replies, self._most_awaited_replies = 0, _AWAITED_REPLIES
        self._pipelines_until = 0.0
        self._check_time_for = server.turns.check_time_for
        self._is_sampled = server.latency.is_sampled
        self._greeted = False
        self._awaiting_turn = False
        self._last_words: pb.Reply | None = None
        self._has_withheld_a_reply = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._open(transport, self._receiver.write)
        self._receiver.connection_made(self._transport)
        server = self._server
        server.connections.add(self)
        self._lift_read_limit()
        server.deadlines[self] = monotonic() + HANDSHAKE_WITHIN
        if len(server.connections) > server.max_connections:
            self.say_goodbye(f"it has its limit of {server.max_connections:,} connections")

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._receiver.connection_lost()
        self._server.connections.discard(self)
        self._drop_input()
        if not self._server.connections:
            self._server.emptied.set()

    def say_goodbye(self, cause: str = "it is shutting down") -> None:
        self._end_with(pb.Reply(status=pb.STATUS_GOODBYE, error=cause))

    def time_out(self) -> None:
        if self._is_kept_waiting():
            self._server.deadlines[self] = monotonic() + limits.FRAME_WITHIN
        else:
            self.say_goodbye(_TOO_SLOW)

    def evict(self) -> None:
        if self._is_peer_slow:
            super().evict()
        else:
            self.say_goodbye(limits.STALLED)

    def _is_much_work(self, data: bytes) -> bool:
        # Another node's requests are those of many callers.
        is_from_client = self._claim.lane is self._server.requests
        return is_from_client and not self._reader.buffered and has_more_frames(data, _FEW_REQUESTS)

    def _on_slow_peer(self) -> None:
        self._receiver.is_clear = False
        self._server.deadlines.setdefault(self, monotonic() + limits.FRAME_WITHIN)

    def _on_peer_caught_up(self) -> None:
        self._server.deadlines.pop(self, None)
        self._serve()

    def _take_in(self, data: bytes) -> None:
        if self._receiver.is_clear and len(data) <= FREE and is_one_frame(data):
            # The usual case: there is nothing to buffer, and nothing to count unless it waits.
            self._take_message(data[LENGTH_SIZE:])
            if not self._receiver.is_clear:
                self._serve()
        elif self._last_words is None:
            self._reader.feed(data)
            self._serve()

    def _serve(self) -> None:
        """A caller that does not read its replies is not read either, so nothing piles up."""
        turn_ends, self._receiver.is_clear = monotonic() + _LONGEST_TURN, False
        try:
            while self._last_words is None and not self._is_closing():
                if self._is_held_up():
                    self._want_input(False)
                    self._count_input(owes_input=False)
                    return
                if (message := self._reader.take()) is None:
                    self._receiver.is_clear = self._greeted and not self._reader.buffered
                    break
                self._server.deadlines.pop(self, None)
                self._take_message(message)
                if self._reader.buffered and monotonic() > turn_ends:
                    self._awaiting_turn = True
                    self._turns.put_off(self._take_turn)
        except FrameTooLarge as error:
            self.say_goodbye(str(error))
        self._want_input(True)
        self._count_input(owes_input=self._reader.buffered > 0)
        if self._reader.buffered and not self._is_lost:
            self._server.deadlines.setdefault(self, monotonic() + limits.FRAME_WITHIN)

    def _is_held_up(self) -> bool:
        return (
            self._is_peer_slow
            or self._awaiting_turn
            or len(self._waiting) >= limits.MAX_WAITING
            or self._awaited_replies >= self._most_awaited_replies
            or self._waiting_size > self._server.max_frame
        )

    def _count_input(self, *, owes_input: bool) -> None:
        reader = self._reader
        lacking = reader.lacking if owes_input else 0
        self._hold(reader.buffered + self._waiting_size, lacking, owes_input=owes_input)

    def _drop_input(self) -> None:
        self._reader = FrameReader(0)
        self._count_input(owes_input=False)
        self._server.deadlines.pop(self, None)

    def _take_message(self, message: bytes) -> None:
        try:
            if self._greeted:
                self._answer(message)
            else:
                self._greet(pb.Hello.FromString(message))
        except DecodeError:
            self.say_goodbye(_NOT_A_MESSAGE)

    def _answer(self, message: bytes) -> None:
        start = perf_counter() if self._is_sampled() else 0.0
        try:
            reply = self._fast_path.answer(message, self._check_time_for, self._receiver.send_later)
        except NoRoom as lack:
            self._wait_for_room(pb.Request.FromString(message), lack.size)
            return
        if reply:
            self._send_reply(message, reply, pack_length(len(reply)))
            if start:
                self._server.latency.observe(start)
        elif reply is None:
            self._answer_in_full(pb.Request.FromString(message), len(message), start)
        else:
            self._receiver.held += 1

    def _answer_in_full(self, request: pb.Request, size: int, start: float) -> None:
        """`start` is 0 unless this request is timed."""
        task = None
        if request.op == pb.OP_REPLICATE and self._claim.lane is not self._server.changes:
            self._move_to(self._server.changes)
        if not self._server.lets_wait(request):
            request.timeout = 0
        if isinstance(reply := self._handle(request), pb.Reply):
            self._send_message(request, reply)
        else:
            task = self._wait(request, size, self._answer_later(request, reply))
        if start and request.op != pb.OP_LISTEN:
            self._server.latency.observe(start, task)

    def _take_turn(self) -> None:
        self._awaiting_turn = False
        self._serve()

    def _greet(self, hello: pb.Hello) -> None:
        anonymous = not self._transport.get_extra_info("peercert")
        reply = limits.welcome(hello, self._server.guard, lacks_certificate=anonymous)
        if reply.status != pb.STATUS_OK:
            self._end_with(reply)
            return
        self._greeted = True
        self._reader.limit = self._server.max_frame
        if hello.caller:
            self._reader.limit *= FRAMES_A_RUN
            self._move_to(self._server.peers_requests)
            self._most_awaited_replies = limits.MAX_WAITING
        self.send(frame(reply.SerializeToString()))

    def _wait(
        self, request: pb.Request, size: int, answer: Coroutine[Any, Any, None]
    ) -> "asyncio.Task[None]":
        self._receiver.is_clear = False
        task = asyncio.create_task(answer)
        self._waiting[task] = size = size if size > _TINY else 0
        self._waiting_size += size
        task.add_done_callback(self._answered)
        # Waiting is all that a listen is for, and the node bounds their number itself.
        if request.op != pb.OP_LISTEN:
            self._server.waiting[task] = keys = len(request.keys)
            self._server.waiting_keys += keys
        return task

    async def _answer_later(self, request: pb.Request, later: Later) -> None:
        try:
            self._send_message(request, await later)
        except NoAnswer:
            self._has_withheld_a_reply = True

    def _send_held(self, reply: bytes) -> None:
        self.send(frame(reply))
        if self._last_words is not None and self._has_answered_all():
            self._hang_up(self._last_words)

    def _has_answered_all(self) -> bool:
        return not (self._waiting or self._receiver.held)

    def _send_framed(self, request: bytes, framed: bytes, written: int) -> None:
        if not written:
            self._send_reply(request, framed, b"")
        elif len(framed) <= self._server.room.largest_unclaimed:
            self.send(framed[written:])
        else:
            self.send(self._server.replies.pack(framed), written)

    def _send_message(self, request: pb.Request, reply: pb.Reply) -> None:
        encoded = reply.SerializeToString()
        self._send_reply(request, encoded, pack_length(len(encoded)))

    def _send_reply(self, request: pb.Request | bytes, reply: bytes, head: bytes) -> None:
        if len(reply) <= self._server.room.largest_unclaimed:
            self.send(head + reply)
            return
        try:
            self.send(self._server.replies.pack(reply, head))
        except NoRoom as lack:
            request = pb.Request.FromString(request) if isinstance(request, bytes) else request
            if request.op in READS:
                self._wait_for_room(request, lack.size)
            else:
                self.send(head + reply)

    def _wait_for_room(self, request: pb.Request, size: int) -> None:
        self._awaited_replies += 1
        self._wait(request, request.ByteSize(), self._read_again(request, size))

    async def _read_again(self, request: pb.Request, size: int) -> None:
        """The first reply was dropped for lack of room. Other requests go on meanwhile."""
        server = self._server
        if self._awaited_replies > 1 or self._reader.buffered:
            # For a while, so that a pipeline's last request does not pass for a lone one.
            self._pipelines_until = monotonic() + limits.FRAME_WITHIN
        lane = server.replies.lane_for(size, is_pipelined=monotonic() < self._pipelines_until)
        is_waited_for = (
            len(server.waiting) <= limits.MAX_WAITING_IN_ALL
            and len(lane.waiters) < limits.MAX_WAITING_FOR_ROOM
        )
        try:
            async with asyncio.timeout(longest_wait(request) if is_waited_for else 0):
                self.send(await lane.read(partial(self._read, request), size))
        except TimeoutError:
            refusal = pb.Reply(id=request.id, status=pb.STATUS_NOT_READY, error=limits.NO_ROOM)
            self.send(frame(refusal.SerializeToString()))
        finally:
            self._awaited_replies -= 1

    async def _read(self, request: pb.Request, claim: Claim) -> bytes | Parcel:
        await self._turns.give_way(goes_first=claim.lane is self._server.replies.express)
        if self._is_closing():
            return b""
        reply = await self._server.node.answer(request.SerializeToString())
        if len(reply) <= self._server.room.largest_unclaimed:
            return frame(reply)
        return self._server.replies.pack(reply, pack_length(len(reply)), claim=claim)

    def _answered(self, task: "asyncio.Task[None]") -> None:
        self._waiting_size -= self._waiting.pop(task)
        self._server.waiting_keys -= self._server.waiting.pop(task, 0)
        if task.cancelled() or task.exception():
            # Its outcome is unknown, which a goodbye would deny.
            self._transport.abort()
            if not task.cancelled():
                log.error("a request failed", exc_info=task.exception())
        elif self._last_words is None:
            self._serve()
        elif self._has_answered_all():
            self._hang_up(self._last_words)

    def _end_with(self, last_words: pb.Reply) -> None:
        if self._last_words is None:
            self._last_words, self._receiver.is_clear = last_words, False
            self._drop_input()
            if self._has_answered_all():
                self._hang_up(last_words)

    def _hang_up(self, last_words: pb.Reply) -> None:
        # A goodbye says that no request without a reply was applied.
        if not self._has_withheld_a_reply:
            self.send(frame(last_words.SerializeToString()))
        self._count_input(owes_input=False)
        # Closing on unread data would reset the connection, and the caller could lose the goodbye.
        self._want_input(True)
        asyncio.get_running_loop().call_later(LINGER, self._transport.abort)
