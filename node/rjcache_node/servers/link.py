"""A direct or Redis connection's bytes, in and out, within the node's room and turns."""

import asyncio
import math
import os
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import cast

from rjcache._daemon.servers import keep_alive
from rjcache_node.servers.intake import Intake
from rjcache_node.servers.limits import FRAME_WITHIN
from rjcache_node.sharing.parcels import Body, Parcel
from rjcache_node.sharing.room import FREE, LARGE, Claim, Lane
from rjcache_node.sharing.turns import Turns

# TLS copies all that it is given, to a buffer whose size it does not tell.
_PIECE, _TLS_PIECE = 2**18, 2**14
# What a caller that may overdraw the room reads at a time, when it is unknown how much will come.
_GULP = 2**16
# Less input than this is no progress, or a trickle could keep its room for ever.
_PROGRESS = 2**16
# Seconds more for a caller that the node has kept waiting, since its TCP may have backed off.
_GRACE = 2.0


class Link(asyncio.BufferedProtocol):
    """A subclass calls `_open` once connected, and `_hold` when the size of its input changes."""

    def __init__(self, requests: Lane, turns: Turns, receive: Callable[[bytes], None]) -> None:
        self._turns = turns
        self._receive = receive
        self._intake = Intake(requests.room, turns, receive, self._put_off)
        # The event loop calls these with no Python in between.
        self.get_buffer = self._intake.get_buffer  # type: ignore[method-assign]
        self.buffer_updated = self._intake.buffer_updated  # type: ignore[method-assign]
        self._claim = Claim(requests)
        self._held = 0
        self._held_at_last_progress = 0
        self._owes_input = False
        self._awaits_room = False
        self._got_room_at = -math.inf
        self._wants_input = True
        self._is_reading = True
        # What came after the callers' share of a turn had been used.
        self._put_off_input = b""
        self._has_put_off_eof = False
        # Each has the body that it is part of, if it is. The first may be with the transport.
        self._outbox: deque[tuple[memoryview, Body | None]] | None = None
        self._unclaimed = 0
        self._is_writable = True
        # From when the caller first leaves a reply unread, until it has read them all.
        self._is_peer_slow = False
        self._is_stalled = False
        self._is_lost = False

    def _open(
        self, transport: asyncio.BaseTransport, write: Callable[[bytes | memoryview], None]
    ) -> None:
        self._transport, self._write = cast(asyncio.Transport, transport), write
        self._is_tls = bool(transport.get_extra_info("sslcontext"))
        if self._is_tls:
            # By default TLS reads 256 KiB ahead, and then as much again, outside the node's room.
            transport.set_read_buffer_limits(_TLS_PIECE)  # type: ignore[attr-defined]
        self._piece = _TLS_PIECE if self._is_tls else _PIECE
        socket = None if self._is_tls else transport.get_extra_info("socket")
        self._descriptor: int | None = socket and socket.fileno()
        self._transport.set_write_buffer_limits(FREE)
        keep_alive(transport)

    def _deliver_to(self, receive: Callable[[bytes], None]) -> None:
        if not self._is_lost:
            self._receive = self._intake.receive = receive

    def _lift_read_limit(self) -> None:
        """Let the event loop read 256 KiB at a time, room or no room, if few others do.

        The loop then need not ask how much to read, which spares the node a tenth of a lone get.
        Do not call it from within a read.
        """
        room = self._claim.lane.room
        if self._is_tls or self._is_closing() or len(room.whole_readers) >= room.most_whole_readers:
            return
        room.whole_readers.add(self)
        self._transport.set_protocol(_WholeReads(self, self._intake.data_received))
        if self._is_reading and self._transport.is_reading():
            self._transport.pause_reading()
            self._transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._let_go()
        self._claim.lane.room.whole_readers.discard(self)
        self._intake.close()
        del self._receive

    def eof_received(self) -> bool:
        # Or a crowd that sends and hangs up would all be served in one turn.
        if self._put_off_input and self._transport.can_write_eof():
            self._has_put_off_eof = True
            return True
        # TLS cannot stay open. A long pipeline is left for `connection_lost`.
        if not self._is_much_work(self._put_off_input):
            self._catch_up()
        return self._on_end_of_input()

    def pause_writing(self) -> None:
        self._is_writable = False
        if not self._is_peer_slow:
            self._is_peer_slow = True
            self._on_slow_peer()
        self._count_unread()

    def resume_writing(self) -> None:
        self._is_writable = True
        if not (self._is_tls or self._is_closing()):
            self._transport.set_write_buffer_limits(FREE)
        self._note_stall(has_progressed=True)
        # Not from within the transport, which is in the middle of a write.
        self._turns.put_off(self._go_on)

    def send(self, reply: bytes | Parcel, written: int = 0) -> None:
        """After all that was sent before it. The socket already has `written` bytes of a parcel."""
        if self._is_closing():
            return
        if isinstance(reply, bytes) and len(reply) <= FREE and not self._is_peer_slow:
            self._write(reply)
            return
        is_first = not self._outbox
        outbox = self._outbox = self._outbox or deque()
        if isinstance(reply, bytes):
            outbox.append((memoryview(reply), None))
            self._unclaimed += len(reply)
        else:
            head, body, tail = reply
            outbox.extend((memoryview(part), body) for part in (head, body.data, tail) if part)
        assert is_first or not written, "a reply has overtaken another"
        if is_first:
            written = written or self._offer([part for part, _ in outbox])
            for at, (part, its_body) in enumerate(list(outbox)):
                outbox[at], written = (part[written:], its_body), max(written - len(part), 0)
        self._write_pieces()

    def evict(self) -> None:
        self._let_go()
        self._transport.abort()

    def _is_much_work(self, data: bytes) -> bool:
        """If so, callers with a single request go before it."""
        return False

    def _may_hold_up_others(self) -> bool:
        """Whether they may be waiting for the room that its replies have."""
        return any(body for _, body in self._outbox or ())

    def _on_end_of_input(self) -> bool:
        """All that the caller sent has been taken in. True keeps the connection open."""
        return False

    def _on_slow_peer(self) -> None:
        """Serve it no further, so that nothing piles up."""
        raise NotImplementedError

    def _on_peer_caught_up(self) -> None:
        raise NotImplementedError

    def _is_closing(self) -> bool:
        return self._is_lost or self._transport.is_closing()

    def _is_kept_waiting(self) -> bool:
        """Whether the node has been putting it off, so that its deadline should start again."""
        has_just_resumed = monotonic() < self._got_room_at + FRAME_WITHIN
        is_put_off = self._awaits_room or bool(self._put_off_input) or has_just_resumed
        return is_put_off and not self._is_peer_slow

    def _hold(self, size: int, lacking: int = 0, *, owes_input: bool) -> None:
        """Its input has this size, and a request that has begun is known to lack so much more.

        `owes_input` is whether it takes more input, and not work, to free that much.
        """
        if self._is_lost or not (size or lacking or self._claim.size or self._awaits_room):
            return
        before, self._held = self._held, size
        if size < before and size <= _GULP:
            self._claim.resize(size)
            self._claim.end_overdraft()
        self._awaits_room = not self._claim_room(size, lacking)
        self._intake.read_limit = max(lacking, _GULP if self._claim.is_overdrawn else FREE)
        self._owes_input = owes_input and size + lacking > FREE
        has_progressed = not before <= size < self._held_at_last_progress + _PROGRESS
        if has_progressed:
            self._held_at_last_progress = size
        self._note_stall(has_progressed=has_progressed)
        self._update_reading()

    def _claim_room(self, size: int, lacking: int) -> bool:
        """For a whole request at once, or half-read ones would fill the room. False if it waits."""
        claim, wanted = self._claim, size + lacking
        # Small ones may go past the limit, so that a few large ones cannot hold them up.
        is_small = wanted <= FREE or (wanted <= LARGE and claim.lane.room.has_slack)
        if is_small or (not self._awaits_room and claim.grow(wanted)):
            claim.stop_waiting()
            claim.resize(wanted)
            return True
        claim.resize(size)
        claim.wait(size + (lacking or LARGE), self._on_room)
        return False

    def _move_to(self, requests: Lane) -> None:
        """To another lane. Its input is counted there from the next `_hold`."""
        self._leave_room()
        self._claim, self._intake.room = Claim(requests), requests.room
        self._count_unread()
        self._update_reading()

    def _want_input(self, wants_input: bool) -> None:
        if wants_input != self._wants_input:
            self._wants_input = wants_input
            self._update_reading()

    def _update_reading(self) -> None:
        may_read = self._wants_input and not self._awaits_room and len(self._put_off_input) < FREE
        if may_read != self._is_reading and not self._is_closing():
            self._is_reading = may_read
            (self._transport.resume_reading if may_read else self._transport.pause_reading)()

    def _on_room(self) -> None:
        self._got_room_at = monotonic()
        self._awaits_room, self._intake.read_limit = False, max(self._intake.read_limit, _GULP)
        self._note_stall(has_progressed=True)
        self._update_reading()

    def _put_off(self, data: bytes) -> None:
        if not self._put_off_input:
            self._turns.put_off(self._catch_up, is_backlog=self._is_much_work(data))
        self._put_off_input += data
        self._intake.is_behind = True
        self._note_stall()
        self._update_reading()

    def _catch_up(self) -> None:
        if self._is_closing():
            return
        data, self._put_off_input, self._intake.is_behind = self._put_off_input, b"", False
        if data:
            try:
                self._receive(data)
            except Exception:
                # As the loop would. The stream may have been left in the middle of a request.
                self._transport.abort()
                raise
            self._note_stall()
            self._update_reading()
            if self._has_put_off_eof and not self._is_closing() and not self._on_end_of_input():
                self._transport.close()

    def _go_on(self) -> None:
        self._write_pieces()
        if self._is_writable and self._is_peer_slow and not self._is_closing():
            self._is_peer_slow = False
            self._count_unread()
            self._on_peer_caught_up()

    def _offer(self, parts: list[memoryview]) -> int:
        """Write a whole reply, and say how much the socket took. Each piece could cost a turn."""
        if self._descriptor is None or self._transport.get_write_buffer_size():
            return 0
        try:
            return os.writev(self._descriptor, parts)
        except OSError:
            # The transport will meet the same error, and see to it.
            return 0

    def _write_pieces(self) -> None:
        while self._outbox and self._is_writable and not self._is_closing():
            unsent, body = self._outbox[0]
            if unsent:
                # Even when nothing is left of it, it keeps its place until the transport is done.
                self._outbox[0] = unsent[self._piece :], body
                self._write_piece(unsent[: self._piece])
            else:
                self._outbox.popleft()
                self._unclaimed -= 0 if body else len(cast(bytes, unsent.obj))
        if self._is_peer_slow:
            self._count_unread()

    def _write_piece(self, piece: memoryview) -> None:
        """However little the transport keeps of a view, that holds the whole reply in memory."""
        if len(piece) <= FREE:
            self._write(bytes(piece))
            return
        self._write(piece)
        if not (self._is_tls or self._is_closing()) and self._transport.get_write_buffer_size():
            # Now it calls `pause_writing`, if it has not yet, and so the reply stays counted.
            self._transport.set_write_buffer_limits(0)

    def _count_unread(self) -> None:
        if self._is_lost:
            return
        unread = 0
        if self._is_peer_slow:
            unread = self._unclaimed if self._outbox else self._transport.get_write_buffer_size()
        self._note_stall()
        self._claim.lane.room.note_unread(self, unread)

    def _note_stall(self, *, has_progressed: bool = False) -> None:
        is_put_off = self._awaits_room or bool(self._put_off_input)
        if self._is_writable:
            is_stalled = self._owes_input and not is_put_off
        else:
            # One that writes all before it reads cannot read until the node has read.
            is_stalled = not is_put_off or self._may_hold_up_others()
        is_stalled = is_stalled and not self._is_lost
        if is_stalled != self._is_stalled or (is_stalled and has_progressed):
            self._is_stalled, now = is_stalled, monotonic()
            was_paused = is_put_off or now < self._got_room_at + FRAME_WITHIN
            since = now + (_GRACE if was_paused else 0)
            self._claim.lane.room.note_stall(self, since if is_stalled else None)

    def _leave_room(self) -> None:
        claim, room = self._claim, self._claim.lane.room
        claim.stop_waiting()
        claim.resize(0)
        room.note_stall(self, None)
        room.note_unread(self, 0)
        self._held, self._awaits_room, self._is_stalled = 0, False, False

    def _let_go(self) -> None:
        self._is_lost, self._outbox, self._put_off_input = True, None, b""
        self._leave_room()


class _WholeReads(asyncio.Protocol):
    """Stands in for a `Link`. The event loop tells from a protocol's class how to read for it."""

    def __init__(self, link: Link, data_received: Callable[[bytes], None]) -> None:
        self.data_received = data_received  # type: ignore[assignment]
        for event in ("eof_received", "connection_lost", "pause_writing", "resume_writing"):
            setattr(self, event, getattr(link, event))
