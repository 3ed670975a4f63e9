"""The Redis protocol's listening side: connections, and their limits and deadlines."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable
from time import monotonic
from typing import cast

from rjcache._core.limits import FRAMES_A_RUN
from rjcache._core.sizes import format_size
from rjcache._daemon.guard import Guard
from rjcache._daemon.servers import HANDSHAKE_WITHIN
from rjcache_node.core.node import Node
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.parser import Parser
from rjcache_node.metrics import RedisFigures
from rjcache_node.redis.choice import new_shortcut
from rjcache_node.redis.cluster import Cluster, FailedReads
from rjcache_node.redis.info import Listening, describe
from rjcache_node.redis.pipeline import Pipeline
from rjcache_node.redis.session import Host, Session
from rjcache_node.redis.wave import WAVE_SIZE
from rjcache_node.servers import limits
from rjcache_node.servers.intake import discard
from rjcache_node.servers.link import Link
from rjcache_node.servers.listening import Listener, keep_deadlines
from rjcache_node.servers.receiving import Writer, new_writer
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.parcels import Parcel
from rjcache_node.sharing.room import Claim, Lane, Room

log = logging.getLogger("rjcache.node")

# Seconds for which a node that stops waits for each connection to fall idle, then for what it has
# read to be answered, and last for the commands that have started.
_TO_FALL_IDLE = 1.0
_TO_ANSWER = 5.0
_TO_FINISH = 3.0
_STOPPING = replies.error("the node is stopping, and has run no command from this one on")
# Seconds for a caller to hang up once it has had its last reply.
_TO_HANG_UP = 1.0
_LOBBY = 4 * 2**20
# About a dozen commands.
_FEW_LINES = 64


class RedisServer:
    def __init__(
        self,
        node: Node,
        guard: Guard,
        commons: Commons,
        max_frame: int,
        max_connections: int,
        failed_reads: FailedReads = FailedReads.MISS,
    ) -> None:
        self.node = node
        self.max_frame = max_frame
        self.max_connections = max_connections
        self.most_held = FRAMES_A_RUN * max_frame
        self.requests = Lane(commons.room)
        # So that callers with no token cannot crowd the others out.
        self.lobby = Lane(Room(_LOBBY))
        self.cluster = Cluster(node, commons, self.most_held, failed_reads)
        self.shortcut = new_shortcut(self.cluster)
        self.host = Host(
            node, guard, self.most_held, lambda: describe(self.cluster, self._listening())
        )
        self.connections_so_far = 0
        self.connections: set[_Connection] = set()
        # Those that owe the token, the rest of a command, a read or a hang-up, and by when.
        self.deadlines: dict[_Connection, float] = {}
        # The writers that hold a reply until the end of this turn.
        self.holding: list[Writer] = []
        self.cut_off = 0
        self.is_stopping = False
        self.emptied = asyncio.Event()
        self._listener = Listener(guard, lambda: _Connection(self))

    def figures(self) -> RedisFigures:
        return RedisFigures(len(self.connections), self.cluster.commands, self.cut_off)

    async def listen(self, address: str) -> None:
        await self._listener.listen(address)

    async def keep_deadlines(self) -> None:
        await keep_deadlines(self.deadlines, _Connection.time_out, self.cluster.turns)

    async def close(self) -> None:
        """A connection that closes between commands leaves its client in no doubt."""
        self.is_stopping = True
        self._listener.close()
        await self._tell_all(_Connection.close_when_idle, _TO_FALL_IDLE)
        await self._tell_all(_Connection.close_when_answered, _TO_ANSWER)
        if unanswered := sum(each.pipeline.is_busy() for each in self.connections):
            log.warning("%d Redis connections had commands still waiting", unanswered)
            await self._tell_all(_Connection.start_no_more, _TO_FINISH)

    def _listening(self) -> Listening:
        return Listening(os.getpid(), len(self.connections), self.connections_so_far)

    async def _tell_all(self, tell: Callable[["_Connection"], None], patience: float) -> None:
        self.emptied.clear()
        for connection in list(self.connections):
            tell(connection)
        if self.connections:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.emptied.wait(), patience)


class _Connection(Link):
    def __init__(self, server: RedisServer) -> None:
        self._server = server
        server.connections_so_far += 1
        self._session = Session(server.host, server.connections_so_far)
        self._is_in_lobby = not self._session.is_trusted
        lane = server.lobby if self._is_in_lobby else server.requests
        super().__init__(lane, server.cluster.turns, discard)
        self._commands_at_deadline = 0
        self._must_read_by = 0.0
        self._is_cut_off = False
        self._takes_input = True
        self._has_hung_up = False
        self._has_peer_hung_up = False
        # For the replies that wait within a transaction.
        self._kept = Claim(server.cluster.keeping)
        # For the commands that are left once the caller has gone.
        self._leftovers: Claim | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        server = self._server
        fast_path, holding = server.node.fast_path, server.holding
        self._writer = new_writer(cast(asyncio.Transport, transport), fast_path, holding)
        self._open(transport, self._writer.write)
        self.write: Callable[[bytes], None] = self._writer.write_soon
        parser = Parser(server.max_frame)
        self.pipeline = Pipeline(parser, self._session, server.cluster, server.shortcut, self)
        self._deliver_to(self.pipeline.receive)
        server.connections.add(self)
        if self._session.is_trusted:
            self._lift_read_limit()
        else:
            server.deadlines[self] = monotonic() + HANDSHAKE_WITHIN
        if len(server.connections) > server.max_connections:
            self._cut_off("max number of clients reached")
        elif server.host.guard.mutual and not transport.get_extra_info("peercert"):
            self._cut_off("a client certificate is required")
        elif server.is_stopping:
            # Its TLS handshake was under way when the others were told.
            self.close_when_answered()

    def connection_lost(self, exc: Exception | None) -> None:
        unseen = self._put_off_input if self._takes_input else b""
        super().connection_lost(exc)
        self._writer.close()
        self._takes_input, self._has_hung_up = False, True
        self._server.deadlines.pop(self, None)
        if self._is_cut_off or not self._session.is_trusted:
            self._leave()
            return
        self._leftovers = Claim(self._server.requests)
        self.pipeline.mute()
        self.pipeline.receive(unseen)

    def send(self, reply: bytes | Parcel, written: int = 0) -> None:
        self._writer.flush()
        super().send(reply, written)

    def has_backlog(self) -> bool:
        return self.pipeline.has_backlog()

    def evict(self) -> None:
        self._cut_off(f"{limits.STALLED}; no command was run from this one on")

    def close_when_idle(self) -> None:
        self.pipeline.is_watched = True
        self.review()

    def close_when_answered(self) -> None:
        self._take_no_more()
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
        elif self._put_off_input or (self._session.is_trusted and self._is_kept_waiting()):
            self._server.deadlines[self] = monotonic() + limits.FRAME_WITHIN
        elif not self._session.is_trusted:
            self._cut_off("the token did not come in time", "NOAUTH")
        else:
            self._cut_off("the caller took too long to send a command")

    def review(self) -> None:
        pipeline, session = self.pipeline, self._session
        if (kept := pipeline.kept_size()) != self._kept.size:
            self._kept.resize(kept)
        if self._is_closing():
            self._review_leftovers()
            return
        if kept > self._server.most_held:
            self._cut_off("a transaction's replies are over the limit")
            return
        if pipeline.size() > self._server.most_held and not self._shed_input():
            return
        if self._is_in_lobby and session.is_trusted:
            self._is_in_lobby = False
            self._move_to(self._server.requests)
            self._turns.put_off(self._lift_read_limit)
        owes_input = not pipeline.is_busy()
        self._hold(pipeline.size(), pipeline.lacking() if owes_input else 0, owes_input=owes_input)
        if pipeline.has_ended and self._takes_input:
            self._take_no_more()
            if not session.has_quit or (session.wrong_tokens and not session.is_trusted):
                self._count_cut_off()
        is_midway = pipeline.input_size() > 0 or session.queued is not None
        may_close = not self._takes_input or (pipeline.is_watched and not is_midway)
        if may_close and not pipeline.is_busy():
            self._hang_up()
        else:
            self._renew_deadline()
        takes_backlog = pipeline.takes_backlog() if session.is_trusted else not pipeline.is_busy()
        is_behind = pipeline.input_size() > WAVE_SIZE and not takes_backlog
        self._want_input(not (self._takes_input and is_behind))

    def _review_leftovers(self) -> None:
        if self._leftovers is None:
            return
        self._leftovers.resize(self.pipeline.size())
        if self._kept.size > self._server.most_held or not self.pipeline.is_busy():
            self._leave()

    def _leave(self) -> None:
        self._leftovers = None
        self._kept.resize(0)
        self.pipeline.close()
        self._server.connections.discard(self)
        if not self._server.connections:
            self._server.emptied.set()

    def _take_no_more(self) -> None:
        self._takes_input = False
        self._deliver_to(discard)

    def _is_much_work(self, data: bytes) -> bool:
        return data.count(replies.END) > _FEW_LINES

    def _may_hold_up_others(self) -> bool:
        return self.pipeline.has_overdraft() or super()._may_hold_up_others()

    def _on_end_of_input(self) -> bool:
        self._has_peer_hung_up = True
        self._writer.flush()
        if self._has_hung_up or not self._transport.can_write_eof():
            return False
        self.close_when_answered()
        return True

    def _on_slow_peer(self) -> None:
        self.pipeline.is_peer_slow = True
        self._must_read_by = monotonic() + limits.FRAME_WITHIN
        if self._session.is_trusted:
            self._server.deadlines[self] = self._must_read_by

    def _on_peer_caught_up(self) -> None:
        self.pipeline.is_peer_slow = False
        if self._session.is_trusted and not self._has_hung_up:
            self._server.deadlines.pop(self, None)
        self.pipeline.run()

    def _shed_input(self) -> bool:
        """It holds too much. Tell it so in a way that its client shows. False if it is cut off."""
        pipeline, most = self.pipeline, self._server.most_held
        limit = f"one connection may hold {format_size(most)} of commands"
        pipeline.drop_transaction(limit)
        if pipeline.size() <= most:
            return True
        cause = f"{limit}; no command was run from this one on"
        if pipeline.is_busy() and pipeline.refuse_the_rest(replies.error(cause)):
            self._count_cut_off()
            pipeline.is_watched = True
            return True
        self._cut_off(cause)
        return False

    def _renew_deadline(self) -> None:
        pipeline, deadlines = self.pipeline, self._server.deadlines
        if pipeline.is_peer_slow or self._has_hung_up or not self._session.is_trusted:
            return
        # A person may take their time over a small transaction.
        owes_input = pipeline.input_size() > (0 if self._session.queued is None else WAVE_SIZE)
        if pipeline.is_busy() or not owes_input:
            deadlines.pop(self, None)
        elif self not in deadlines or pipeline.commands != self._commands_at_deadline:
            deadlines[self] = monotonic() + limits.FRAME_WITHIN
            self._commands_at_deadline = pipeline.commands

    def _cut_off(self, cause: str, kind: str = "ERR") -> None:
        self._count_cut_off()
        if self.pipeline.is_peer_slow or self.pipeline.has_ended or self.pipeline.is_midway():
            super().evict()
        else:
            self.pipeline.end(replies.error(cause, kind))
            self.pipeline.run()

    def _count_cut_off(self) -> None:
        self._server.cut_off += not self._is_cut_off
        self._is_cut_off = True

    def _hang_up(self) -> None:
        if self._has_hung_up:
            return
        self._take_no_more()
        self._has_hung_up = True
        self._writer.flush()
        # Under TLS there is no telling whether a large reply has all left.
        read_by = 0.0 if self._transport.can_write_eof() else self._must_read_by
        self._server.deadlines[self] = max(monotonic() + _TO_HANG_UP, read_by)
        if self._has_peer_hung_up or not self._transport.can_write_eof():
            self._transport.close()
        else:
            # Closing on unread data would reset the connection, and lose the last replies.
            self._transport.write_eof()
