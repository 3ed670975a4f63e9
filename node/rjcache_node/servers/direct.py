"""The direct transport's listening side."""

import asyncio
import logging
from time import monotonic, perf_counter
from typing import cast

from google.protobuf.message import DecodeError

from rjcache._daemon.guard import Guard
from rjcache._daemon.servers import HANDSHAKE_WITHIN, keep_alive
from rjcache._net.failures import LINGER
from rjcache._net.framing import (
    MAX_HELLO,
    FrameReader,
    FrameTooLarge,
    frame,
)
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.node import Node
from rjcache_node.core.state.calls import Later
from rjcache_node.metrics import Latency
from rjcache_node.servers import limits
from rjcache_node.servers.listening import DEADLINE_CHECK, listen
from rjcache_node.servers.receiving import new_receiver

log = logging.getLogger("rjcache.node")

_LONGEST_GOODBYE = 2.0
_SMALL_FRAME = 2**16
_NOT_A_MESSAGE = "a frame is not a message of the direct protocol"
# Seconds for which one connection's backlog may keep the rest, and the lease, waiting.
_LONGEST_TURN = 0.001


class DirectServer:
    def __init__(
        self, node: Node, guard: Guard, latency: Latency, max_frame: int, max_connections: int
    ) -> None:
        self.node = node
        self.guard = guard
        self.latency = latency
        self.max_frame = max_frame
        self.max_connections = max_connections
        self.connections: set[_Connection] = set()
        # Those that owe a greeting, the rest of a frame or a read, and by when.
        self.deadlines: dict[_Connection, float] = {}
        self.buffered = 0
        self.waiting: set[asyncio.Task[None]] = set()
        self.emptied = asyncio.Event()
        self._listener: asyncio.Server | None = None

    async def listen(self, address: str) -> None:
        self._listener = await listen(address, self.guard, lambda: _Connection(self))

    async def keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(DEADLINE_CHECK)
            now = monotonic()
            for connection in [each for each, due in self.deadlines.items() if due < now]:
                connection.say_goodbye("the caller took too long to send a frame or read a reply")

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
        self.emptied.clear()
        for connection in list(self.connections):
            connection.say_goodbye()
        if self.connections:
            try:
                await asyncio.wait_for(self.emptied.wait(), _LONGEST_GOODBYE)
            except TimeoutError:
                log.warning("%d connections had requests still waiting", len(self.connections))


class _Connection(asyncio.Protocol):
    def __init__(self, server: DirectServer) -> None:
        self._server = server
        self._handle = server.node.handler.handle
        self._fast_path = server.node.fast_path
        self._receiver = new_receiver(self._fast_path, self._receive, server.latency.record)
        # The event loop calls the receiver itself, with no Python in between.
        self.data_received = self._receiver.data_received  # type: ignore[method-assign]
        self._write = self._receiver.write
        self._reader = FrameReader(MAX_HELLO)
        self._waiting: set[asyncio.Task[None]] = set()
        self._buffered = 0
        self._is_sampled = server.latency.is_sampled
        self._greeted = False
        self._peer_is_slow = False
        self._paused = False
        self._awaiting_turn = False
        self._last_words: pb.Reply | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._receiver.connection_made(self._transport)
        keep_alive(transport)
        server = self._server
        server.connections.add(self)
        server.deadlines[self] = monotonic() + HANDSHAKE_WITHIN
        if len(server.connections) > server.max_connections:
            self.say_goodbye(f"it has its limit of {server.max_connections:,} connections")

    def connection_lost(self, exc: Exception | None) -> None:
        self._receiver.connection_lost()
        self._server.connections.discard(self)
        self._drop_input()
        if not self._server.connections:
            self._server.emptied.set()

    def pause_writing(self) -> None:
        self._peer_is_slow, self._receiver.is_clear = True, False
        self._server.deadlines.setdefault(self, monotonic() + limits.FRAME_WITHIN)

    def resume_writing(self) -> None:
        self._peer_is_slow = False
        self._server.deadlines.pop(self, None)
        self._serve()

    def say_goodbye(self, cause: str = "it is shutting down") -> None:
        self._end_with(pb.Reply(status=pb.STATUS_GOODBYE, error=cause))

    def _receive(self, data: bytes) -> None:
        if self._last_words is None:
            self._reader.feed(data)
            self._serve()

    def _serve(self) -> None:
        """A caller that does not read its replies is not read either, so nothing piles up."""
        turn_ends, self._receiver.is_clear = monotonic() + _LONGEST_TURN, False
        try:
            while self._last_words is None and not self._transport.is_closing():
                if (
                    self._peer_is_slow
                    or self._awaiting_turn
                    or len(self._waiting) >= limits.MAX_WAITING
                ):
                    self._pause(True)
                    self._count_buffered()
                    return
                if (message := self._reader.take()) is None:
                    self._receiver.is_clear = self._greeted and not self._reader.buffered
                    break
                self._server.deadlines.pop(self, None)
                if not self._greeted:
                    self._greet(pb.Hello.FromString(message))
                else:
                    self._answer(message)
                if self._reader.buffered and monotonic() > turn_ends:
                    self._awaiting_turn = True
                    asyncio.get_running_loop().call_soon(self._take_turn)
        except FrameTooLarge as error:
            self.say_goodbye(str(error))
        except DecodeError:
            self.say_goodbye(_NOT_A_MESSAGE)
        if self._paused:
            self._pause(False)
        self._count_buffered()
        if self._reader.buffered:
            self._server.deadlines.setdefault(self, monotonic() + limits.FRAME_WITHIN)

    def _count_buffered(self) -> None:
        server, grown = self._server, self._reader.buffered - self._buffered
        server.buffered += grown
        self._buffered += grown
        is_large = grown > 0 and self._buffered > _SMALL_FRAME
        if is_large and server.buffered > limits.FRAMES_BUFFERED * server.max_frame:
            self.say_goodbye("too many large frames are arriving at once")

    def _drop_input(self) -> None:
        self._reader = FrameReader(0)
        self._count_buffered()
        self._server.deadlines.pop(self, None)

    def _answer(self, message: bytes) -> None:
        start = perf_counter() if self._is_sampled() else 0.0
        if reply := self._fast_path.answer(message):
            self._write(frame(reply))
            if start:
                self._server.latency.observe(start)
        else:
            self._answer_in_full(pb.Request.FromString(message), start)

    def _answer_in_full(self, request: pb.Request, start: float) -> None:
        """`start` is 0 unless this request is timed."""
        server, task = self._server, None
        # Waiting is all that a listen is for, and the node bounds their number itself.
        is_work = request.op != pb.OP_LISTEN
        if is_work and len(server.waiting) >= limits.MAX_WAITING_IN_ALL:
            request.timeout = 0
        if isinstance(reply := self._handle(request), pb.Reply):
            self._write(frame(reply.SerializeToString()))
        else:
            self._receiver.is_clear = False
            task = asyncio.create_task(self._answer_later(reply))
            self._waiting.add(task)
            task.add_done_callback(self._answered)
            if is_work:
                server.waiting.add(task)
        if start and is_work:
            server.latency.observe(start, task)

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
        self._send(reply)

    async def _answer_later(self, later: Later) -> None:
        self._send(await later)

    def _answered(self, task: "asyncio.Task[None]") -> None:
        self._waiting.discard(task)
        self._server.waiting.discard(task)
        if task.cancelled() or task.exception():
            # Its outcome is unknown, which a goodbye would deny.
            self._transport.abort()
            if not task.cancelled():
                log.error("a request failed", exc_info=task.exception())
        elif self._last_words is None:
            self._serve()
        elif not self._waiting:
            self._hang_up(self._last_words)

    def _end_with(self, last_words: pb.Reply) -> None:
        if self._last_words is None:
            self._last_words, self._receiver.is_clear = last_words, False
            self._drop_input()
            if not self._waiting:
                self._hang_up(last_words)

    def _hang_up(self, last_words: pb.Reply) -> None:
        self._send(last_words)
        # Closing on unread data would reset the connection, and the caller could lose the goodbye.
        self._pause(False)
        asyncio.get_running_loop().call_later(LINGER, self._transport.abort)

    def _send(self, reply: pb.Reply) -> None:
        if not self._transport.is_closing():
            self._write(frame(reply.SerializeToString()))

    def _pause(self, paused: bool) -> None:
        if paused != self._paused and not self._transport.is_closing():
            self._paused = paused
            (self._transport.pause_reading if paused else self._transport.resume_reading)()
