"""The Redis protocol's listening side: connections, and their limits and deadlines."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable
from time import monotonic
from typing import cast

from rjcache._daemon.guard import Guard
from rjcache._daemon.servers import HANDSHAKE_WITHIN, keep_alive
from rjcache_node.core.node import Node
from rjcache_node.metrics import RedisFigures
from rjcache_node.redis import replies
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.info import describe
from rjcache_node.redis.parser import Parser
from rjcache_node.redis.pipeline import Pipeline
from rjcache_node.redis.room import SMALL, Room
from rjcache_node.redis.session import Host, Session
from rjcache_node.servers import limits
from rjcache_node.servers.listening import DEADLINE_CHECK, listen

log = logging.getLogger("rjcache.node")

# Seconds for which a node that stops waits for each connection to fall idle, then for what it has
# read to be answered, and last for the commands that have started.
_TO_FALL_IDLE = 1.0
_TO_ANSWER = 5.0
_TO_FINISH = 3.0
_STOPPING = replies.error("the node is stopping, and has run no command from this one on")
# Seconds for a caller to hang up once it has had its last reply.
_TO_HANG_UP = 1.0
_PIECE = 2**18
_LOBBY = 8 * 2**20


class RedisServer:
    def __init__(self, node: Node, guard: Guard, max_frame: int, max_connections: int) -> None:
        self.node = node
        self.max_frame = max_frame
        self.max_connections = max_connections
        self.room = Room(limits.FRAMES_BUFFERED * max_frame)
        # So that callers with no token cannot crowd the others out.
        self.lobby = Room(_LOBBY)
        self.cluster = Cluster(node.router, self.room)
        self.host = Host(guard, lambda: describe(node, len(self.connections), self.commands))
        self.ids = itertools.count(1)
        self.connections: set[_Connection] = set()
        # Those that owe the token, the rest of a command, a read or a hang-up, and by when.
        self.deadlines: dict[_Connection, float] = {}
        self.commands_of_the_departed = 0
        self.cut_off = 0
        self.is_stopping = False
        self.emptied = asyncio.Event()
        self._listener: asyncio.Server | None = None

    @property
    def commands(self) -> int:
        current = sum(connection.pipeline.commands for connection in self.connections)
        return self.commands_of_the_departed + current

    def figures(self) -> RedisFigures:
        return RedisFigures(len(self.connections), self.commands, self.cut_off)

    async def listen(self, address: str) -> None:
        self._listener = await listen(address, self.host.guard, lambda: _Connection(self))

    async def keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(DEADLINE_CHECK)
            now = monotonic()
            for connection in [each for each, due in self.deadlines.items() if due < now]:
                connection.time_out()

    async def close(self) -> None:
        """A connection that closes between commands leaves its client in no doubt."""
        self.is_stopping = True
        if self._listener:
            self._listener.close()
        await self._tell_all(_Connection.close_when_idle, _TO_FALL_IDLE)
        await self._tell_all(_Connection.close_when_answered, _TO_ANSWER)
        if unanswered := sum(each.pipeline.is_busy() for each in self.connections):
            log.warning("%d Redis connections had commands still waiting", unanswered)
            await self._tell_all(_Connection.start_no_more, _TO_FINISH)

    async def _tell_all(self, tell: Callable[["_Connection"], None], patience: float) -> None:
        self.emptied.clear()
        for connection in list(self.connections):
            tell(connection)
        if self.connections:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.emptied.wait(), patience)


class _Connection(asyncio.Protocol):
    def __init__(self, server: RedisServer) -> None:
        self._server = server
        self._session = Session(server.host, next(server.ids))
        # Where it has been counted, and as how much.
        self._room, self._size = server.lobby, 0
        self._commands_at_deadline = 0
        # The rest of a large reply.
        self._unsent = memoryview(b"")
        self._is_writable = True
        self._must_read_by = 0.0
        self._is_cut_off = False
        self._is_paused = False
        self._takes_input = True
        self._has_hung_up = False
        self._has_peer_hung_up = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        server = self._server
        self._transport = cast(asyncio.Transport, transport)
        self.write: Callable[[bytes], None] = self._transport.write
        parser, local = Parser(server.max_frame), server.node.fast_path
        self.pipeline = Pipeline(parser, self._session, server.cluster, local, self)
        keep_alive(transport)
        # TLS would buffer far more, uncounted, before it said that the peer is slow.
        self._transport.set_write_buffer_limits(SMALL)
        server.connections.add(self)
        if not self._session.is_trusted:
            server.deadlines[self] = monotonic() + HANDSHAKE_WITHIN
        if len(server.connections) > server.max_connections:
            self._cut_off("max number of clients reached")
        elif server.host.guard.mutual and not transport.get_extra_info("peercert"):
            self._cut_off("a client certificate is required")
        elif server.is_stopping:
            # Its TLS handshake was under way when the others were told.
            self.close_when_answered()

    def connection_lost(self, exc: Exception | None) -> None:
        server = self._server
        self._takes_input, self._has_hung_up = False, True
        self.pipeline.abandon()
        server.commands_of_the_departed += self.pipeline.commands
        self._room.used -= self._size
        server.deadlines.pop(self, None)
        server.connections.discard(self)
        if not server.connections:
            server.emptied.set()

    def data_received(self, data: bytes) -> None:
        if self._takes_input:
            self.pipeline.receive(data)

    def eof_received(self) -> bool:
        self._has_peer_hung_up = True
        if self._has_hung_up or not self._transport.can_write_eof():
            return False
        self.close_when_answered()
        return True

    def pause_writing(self) -> None:
        self._is_writable = False
        if not self.pipeline.is_peer_slow:
            self.pipeline.is_peer_slow = True
            self._must_read_by = monotonic() + limits.FRAME_WITHIN
            if self._session.is_trusted:
                self._server.deadlines[self] = self._must_read_by

    def resume_writing(self) -> None:
        self._is_writable = True
        # Not from within the transport, which is in the middle of a write.
        asyncio.get_running_loop().call_soon(self._go_on)

    def write_large(self, data: bytes) -> None:
        """TLS passes on all that it is given, to a buffer whose size it does not tell."""
        self._unsent = memoryview(data)
        self._write_pieces()

    def close_when_idle(self) -> None:
        self.pipeline.is_watched = True
        self.review()

    def close_when_answered(self) -> None:
        self._takes_input = False
        self.close_when_idle()

    def start_no_more(self) -> None:
        """Or the node would exit with commands applied, and their replies not sent."""
        if self.pipeline.is_busy() and not self.pipeline.has_ended:
            self.pipeline.end(_STOPPING)

    def time_out(self) -> None:
        if self._has_hung_up:
            is_reading = self._transport.get_write_buffer_size() > 0
            if not is_reading or monotonic() > self._server.deadlines[self] + limits.FRAME_WITHIN:
                self._transport.abort()
        elif not self._session.is_trusted:
            self._cut_off("the token did not come in time", "NOAUTH")
        else:
            self._cut_off("the caller took too long to send a command")

    def review(self) -> None:
        if self._is_closing():
            return
        pipeline, session = self.pipeline, self._session
        if obstacle := self._count_size():
            self._cut_off(f"{obstacle}; no command was run from this one on")
            return
        if pipeline.has_ended and self._takes_input:
            self._takes_input = False
            if not session.has_quit or (session.wrong_tokens and not session.is_trusted):
                self._count_cut_off()
        is_midway = pipeline.input_size() > 0 or session.queued is not None
        may_close = not self._takes_input or (pipeline.is_watched and not is_midway)
        if may_close and not pipeline.is_busy():
            self._hang_up()
        else:
            self._renew_deadline()
        # Many clients write a whole pipeline before they read, so a slow reader is still read,
        # unless it has yet to give the token.
        is_behind = pipeline.is_busy() and not (pipeline.is_peer_slow and session.is_trusted)
        self._pause(self._takes_input and is_behind and pipeline.input_size() > SMALL)

    def _is_closing(self) -> bool:
        return self._transport.is_closing() or self not in self._server.connections

    def _go_on(self) -> None:
        self._write_pieces()
        if self._is_writable and self.pipeline.is_peer_slow and not self._is_closing():
            self.pipeline.is_peer_slow = False
            if self._session.is_trusted and not self._has_hung_up:
                self._server.deadlines.pop(self, None)
            self.pipeline.run()

    def _write_pieces(self) -> None:
        while self._unsent and self._is_writable and not self._is_closing():
            # An empty view would still hold the whole reply.
            piece, self._unsent = self._unsent[:_PIECE], self._unsent[_PIECE:] or memoryview(b"")
            self._transport.write(bytes(piece))

    def _count_size(self) -> str:
        """Returns why the connection may not hold what it now does, or ""."""
        room = self._server.room if self._session.is_trusted else self._server.lobby
        held = self.pipeline.size()
        unsent = len(cast(bytes, self._unsent.obj))
        if self.pipeline.is_peer_slow:
            unsent += self._transport.get_write_buffer_size()
        has_grown = held + unsent > self._size
        self._room.used -= self._size
        self._room, self._size = room, held + unsent
        room.used += self._size
        return room.obstacle_to(held) if has_grown else ""

    def _renew_deadline(self) -> None:
        pipeline, deadlines = self.pipeline, self._server.deadlines
        if pipeline.is_peer_slow or self._has_hung_up or not self._session.is_trusted:
            return
        # A person may take their time over a small transaction.
        owes_input = pipeline.input_size() > (0 if self._session.queued is None else SMALL)
        if pipeline.is_busy() or not owes_input:
            deadlines.pop(self, None)
        elif self not in deadlines or pipeline.commands != self._commands_at_deadline:
            deadlines[self] = monotonic() + limits.FRAME_WITHIN
            self._commands_at_deadline = pipeline.commands

    def _cut_off(self, cause: str, kind: str = "ERR") -> None:
        self._count_cut_off()
        if self.pipeline.is_peer_slow or self.pipeline.has_ended:
            self._transport.abort()
        else:
            self.pipeline.end(replies.error(cause, kind))
            self.pipeline.run()

    def _count_cut_off(self) -> None:
        self._server.cut_off += not self._is_cut_off
        self._is_cut_off = True

    def _hang_up(self) -> None:
        if self._has_hung_up:
            return
        self._takes_input, self._has_hung_up = False, True
        # Under TLS there is no telling whether a large reply has all left.
        read_by = 0.0 if self._transport.can_write_eof() else self._must_read_by
        self._server.deadlines[self] = max(monotonic() + _TO_HANG_UP, read_by)
        if self._has_peer_hung_up or not self._transport.can_write_eof():
            self._transport.close()
        else:
            # Closing on unread data would reset the connection, and lose the last replies.
            self._transport.write_eof()

    def _pause(self, is_paused: bool) -> None:
        if is_paused != self._is_paused and not self._transport.is_closing():
            self._is_paused = is_paused
            (self._transport.pause_reading if is_paused else self._transport.resume_reading)()
