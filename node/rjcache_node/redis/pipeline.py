# cython: annotation_typing=False
"""One connection's commands, from its bytes to its replies. Compiled where there is a compiler.

Commands run in waves. A wave's commands are all under way at once, so those for other nodes share
messages. A command on a key that the wave is already at work on begins the next wave, which keeps
each key's commands in order. When all of a wave is answered, its replies are written in order.
"""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, cast

from rjcache._core import limits
from rjcache._core.routing.network import NodeTooOld
from rjcache._errors import CacheError, Unavailable
from rjcache._net import clocks
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.core.keys.choice import Declined, FastPath
from rjcache_node.redis import replies, room, steps
from rjcache_node.redis.cluster import ASK_ALONE, Cluster
from rjcache_node.redis.commands.table import plan
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.parser import ARGUMENT_OVERHEAD, Parser, ProtocolError
from rjcache_node.redis.session import Arguments, Session

log = logging.getLogger("rjcache.node")

_WAVE_COMMANDS = limits.BATCH_KEYS
_WAVES_A_TURN = 2
_SMALL = room.SMALL
_MAX_KEY = limits.MAX_KEY
_OK = replies.OK
_ASK_ALONE = ASK_ALONE
_DECLINED = Declined.DECLINED
_FOR_EVER = math.inf
_now = clocks.now
_bulk = replies.bulk
_NO_ROOM = replies.error(f"the command was carried out, and its reply dropped: {room.CROWDED}")
_CANCELLED = Unavailable(
    "the node is stopping; the write may or may not have been applied", maybe_applied=True
)
_BROKEN = replies.error("the node failed, and the command may or may not have been applied")


class _Pending:
    """A place in a wave, for a reply that has yet to come."""

    def __init__(self, reply_to: Any) -> None:
        # Or the exception that came in its place.
        self.answer: Any = None
        self.reply_to = reply_to
        # Only a get has these. It can be made again, and shared with the next get of its key.
        self.key: bytes | None = None
        self.nil = b""


class Pipeline:
    def __init__(
        self, parser: Parser, session: Session, cluster: Cluster, local: FastPath, outlet: Outlet
    ) -> None:
        self._parser = parser
        self._session = session
        self._cluster = cluster
        self._merged = cluster.merged
        self._get_here, self._put_here = local.get, local.put
        self._outlet = outlet
        self._write = outlet.write
        self._on_answer = self._answered
        # Each command's reply, or its `_Pending`, until it is written.
        self._wave: list[Any] = []
        self._wave_size = 0
        self._unanswered = 0
        self._by_key: dict[bytes, _Pending] = {}
        self._job: asyncio.Future[None] | None = None
        # It could not join the last wave.
        self._held: Arguments | None = None
        self._held_size = 0
        self._queued_size = 0
        self._awaits_turn = False
        # The outlet may have a size or a deadline on record, which only a `review` takes off.
        self._is_counted = True
        self.commands = 0
        self.is_peer_slow = False
        # The outlet wants a `review` after each step.
        self.is_watched = False
        # It will take no further command.
        self.has_ended = False
        self._follow_session()

    def receive(self, data: bytes) -> None:
        self._parser.feed(data)
        self.run()

    def run(self) -> None:
        """Go on as far as can be done without waiting."""
        waves = 0
        while not (self._unanswered or self._awaits_turn or self.is_peer_slow):
            if self._wave:
                self._write_replies()
            elif waves == _WAVES_A_TURN:
                self._awaits_turn = True
                asyncio.get_running_loop().call_soon(self._take_turn)
            elif self._start_wave():
                waves += 1
            else:
                break
        # The usual connection has nothing buffered, and so no limit or deadline to see to.
        is_quiet = self._is_plain and not (
            self._parser.buffered()
            or self._queued_size
            or self._wave_size + self._held_size > _SMALL
            or self.is_peer_slow
            or self.is_watched
            or self.has_ended
        )
        if self._is_counted or not is_quiet:
            self._is_counted = not is_quiet or len(self._wave) > 0 or self._held is not None
            self._outlet.review()

    def is_busy(self) -> bool:
        """Whether some command that it has read is still to be answered."""
        return bool(self._wave) or self._awaits_turn or self.is_peer_slow

    def input_size(self) -> int:
        return self._parser.buffered() + self._queued_size

    def size(self) -> int:
        """Of all that it holds."""
        # A wave's size includes the command that could not join it.
        return self.input_size() + max(self._wave_size, self._held_size)

    def end(self, last_words: bytes) -> None:
        """Answer the commands that have started, and then say this."""
        self.has_ended, self._held = True, None
        self._held_size = self._queued_size = 0
        self._parser = Parser(0)
        self._session.queued = None
        self._session.released.clear()
        self._wave.append(last_words)

    def abandon(self) -> None:
        """The caller has gone. With no cycle left, all is freed without a collection."""
        self.end(b"")
        if self._job is not None:
            self._job.cancel()
        self._wave, self._by_key, self._job = [], {}, None
        self._outlet = self._write = self._on_answer = cast(Any, None)

    def _start_wave(self) -> bool:
        count, now = 0, _now()
        while count < _WAVE_COMMANDS and self._wave_size < _SMALL and self._job is None:
            command = self._next_command()
            if command is None:
                break
            count += 1
            if command and not self._start(command, now):
                self._held = command
                self._held_size = sum(map(len, command)) + ARGUMENT_OVERHEAD * len(command)
                break
        if self._wave:
            return True
        # Blank lines have no reply, whose writing would have cleared their size.
        self._wave_size = 0
        return count > 0

    def _next_command(self) -> Arguments | None:
        if self._held is not None:
            command, self._held = self._held, None
            self._wave_size, self._held_size = self._wave_size + self._held_size, 0
            return command
        if self._is_releasing:
            if self._session.released:
                return self._session.released.popleft()
            self._follow_session()
        if self.has_ended:
            return None
        try:
            taken = self._parser.take(self._is_trusted)
        except ProtocolError as error:
            self.end(error.reply)
            return None
        if taken is not None:
            self.commands += 1
            self._wave_size += self._parser.last_size
        return taken

    def _start(self, command: Arguments, now: float) -> bool:
        """False if it must wait for the next wave."""
        name, words = command[0], len(command)
        if self._is_plain and 2 <= words <= 3 and 0 < len(command[1]) <= _MAX_KEY:
            # Most commands are these, and a plan would cost more than the rest of their work.
            if words == 2 and name in (b"GET", b"get"):
                return self._get(self._prefix + command[1], now)
            if words == 3 and name in (b"SET", b"set"):
                return self._put(self._prefix + command[1], command[2], None, now)
        try:
            step = plan(self._session, command)
        except Exception as error:
            # Or the caller would wait for ever, as the loop only logs it.
            step = _reply_to_error(error)
        if isinstance(step, bytes):
            self._add(step)
            self._queued_size += self._parser.last_size if self._session.queued else 0
            self._follow_session()
            return True
        if isinstance(step, steps.Get):
            return self._get(step.key, now)
        if isinstance(step, steps.Put):
            return self._put(step.key, step.value, step.ttl, now)
        if isinstance(step, steps.Call):
            if step.key in self._by_key:
                return False
            self._await(step.key, self._merged.one(step.op, step.key, step.write), step.reply_to)
        elif self._wave:
            return False
        else:
            self._wave.append(b"")
            self._start_job(step)
        return True

    def _follow_session(self) -> None:
        session = self._session
        self._prefix, self._nil, self._is_trusted = session.prefix, session.nil, session.is_trusted
        self._is_plain = self._is_trusted and session.queued is None
        self._is_releasing = bool(session.released)
        if not (session.queued or session.released):
            self._queued_size = 0
        if session.has_quit and not self.has_ended:
            self.end(b"")

    def _get(self, key: bytes, now: float) -> bool:
        if self._by_key and key in self._by_key:
            pending = self._by_key[key]
            # Two gets that went their own ways could find the newer value first.
            if pending.key is None or pending.nil is not self._nil:
                return False
            self._wave.append(pending)
            return True
        value = self._get_here(key, now)
        if value is _DECLINED:
            pending = self._await(key, self._merged.get(key), None)
            pending.key, pending.nil = key, self._nil
        else:
            self._add(self._nil if value is None else _bulk(value))
        return True

    def _put(self, key: bytes, value: bytes, ttl: float | None, now: float) -> bool:
        if self._by_key and key in self._by_key:
            return False
        if self._put_here(key, value, _FOR_EVER if ttl is None else ttl, now):
            self._add(_OK)
        else:
            self._await(key, self._merged.put(key, value, ENCODING_BYTES, ttl), steps.reply_to_put)
        return True

    def _add(self, reply: bytes) -> None:
        self._wave.append(reply)
        self._wave_size += len(reply)

    def _await(self, key: bytes, answer: Awaitable[Any], reply_to: Any) -> _Pending:
        pending = _Pending(reply_to)
        asyncio.ensure_future(answer).add_done_callback(partial(self._on_answer, pending))
        self._by_key[key] = pending
        self._wave.append(pending)
        self._unanswered += 1
        return pending

    def _answered(self, pending: _Pending, future: "asyncio.Future[Any]") -> None:
        if future.cancelled():
            pending.answer = _CANCELLED
        else:
            pending.answer = future.exception() or future.result()
        if self._outlet is None:
            return
        self._unanswered -= 1
        if pending.key is not None and isinstance(pending.answer, tuple):
            self._keep_value(pending, len(pending.answer[0]))
        if not self._unanswered:
            self.run()

    def _keep_value(self, pending: _Pending, size: int) -> None:
        """A slow home can keep the wave waiting, with the values that the others have sent."""
        before, after = self._wave_size, self._wave_size + size
        if after // _SMALL == before // _SMALL or not self._unanswered:
            self._wave_size = after
        elif self._cluster.room.is_crowded or after > self._cluster.room.share // 4:
            pending.answer = _ASK_ALONE
        else:
            self._wave_size, self._is_counted = after, True
            self._outlet.review()

    def _take_turn(self) -> None:
        self._awaits_turn = False
        if self._outlet is not None:
            self.run()

    def _start_job(self, job: steps.Job) -> None:
        """Its reply is the next to be written."""
        self._unanswered += 1
        self._job = asyncio.ensure_future(_carry_out(job, self._cluster, self._finish_job))

    def _finish_job(self, reply: bytes) -> None:
        """Within the job's own turn, so that large replies cannot pile up uncounted."""
        if self._outlet is not None:
            self._wave[0], self._job = reply, None
            self._unanswered -= 1
            self.run()

    def _write_replies(self) -> None:
        ready: list[bytes] = []
        size = 0
        while len(ready) < len(self._wave) and size < _SMALL:
            reply = self._reply_in(self._wave[len(ready)])
            if reply is None:
                # Only once all before it is written, as that may show the caller to be slow.
                if not ready:
                    pending: _Pending = self._wave[0]
                    self._start_job(steps.get_alone(cast(bytes, pending.key), pending.nil))
                break
            if len(reply) > _SMALL and self._cluster.room.is_crowded:
                reply = _NO_ROOM
            ready.append(reply)
            size += len(reply)
        if len(ready) == len(self._wave):
            self._wave, self._wave_size = [], 0
            self._by_key.clear()
        else:
            del self._wave[: len(ready)]
        if size > _SMALL:
            self._outlet.write_large(b"".join(ready))
        elif size:
            self._write(b"".join(ready))

    def _reply_in(self, place: Any) -> bytes | None:
        """None if it has to be asked for again."""
        if isinstance(place, bytes):
            return place
        pending: _Pending = place
        answer = pending.answer
        if pending.key is None:
            is_answer = not isinstance(answer, Exception) or isinstance(answer, Unavailable)
            return cast(bytes, pending.reply_to(answer)) if is_answer else _reply_to_error(answer)
        if isinstance(answer, tuple):
            return _bulk(answer[0])
        if answer is _ASK_ALONE:
            return None
        is_miss = answer is None or isinstance(answer, CacheError)
        return pending.nil if is_miss else _reply_to_error(answer)


async def _carry_out(job: steps.Job, cluster: Cluster, finish: Callable[[bytes], None]) -> None:
    try:
        reply = await job(cluster)
    except Exception as error:
        reply = _reply_to_error(error)
    finish(reply)


def _reply_to_error(error: BaseException) -> bytes:
    if isinstance(error, NodeTooOld):
        # It fails a whole merged group, some of which a new ring may have sent elsewhere.
        return replies.error(f"{error}; a write may or may not have been applied")
    if isinstance(error, CacheError):
        return replies.error(str(error))
    log.error("a Redis command failed", exc_info=error)
    return _BROKEN
