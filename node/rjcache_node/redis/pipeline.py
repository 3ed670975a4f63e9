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
from typing import Any, cast

from rjcache._core import limits
from rjcache._core.routing.delivery import OverBudget
from rjcache._errors import CacheError
from rjcache._net import clocks
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.core.keys.choice import Declined, FastPath
from rjcache_node.redis import replies, room, steps
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.commands.table import plan
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.parser import Parser, ProtocolError
from rjcache_node.redis.session import Arguments, Session

log = logging.getLogger("rjcache.node")

_WAVE_COMMANDS = limits.BATCH_KEYS
_WAVES_A_TURN = 2
_SMALL = room.SMALL
_MAX_KEY = limits.MAX_KEY
_OK = replies.OK
_DECLINED = Declined.DECLINED
_FOR_EVER = math.inf
_now = clocks.now
_NO_ROOM = replies.error(f"the command was carried out, and its reply dropped: {room.CROWDED}")
_BROKEN = replies.error("the node failed, and the command may or may not have been applied")


class _Pending:
    """A place in a wave, for a reply that has yet to come."""

    def __init__(self, answer: "asyncio.Future[Any]", reply_to: Any, key: bytes | None) -> None:
        self.answer = answer
        self.reply_to = reply_to
        # Only a get has these. It can be made again, and shared with the next get of its key.
        self.key = key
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
        # Each command's reply, or its `_Pending`. The first `_written` have gone out.
        self._wave: list[Any] = []
        self._written = 0
        self._wave_size = 0
        self._unanswered = 0
        self._by_key: dict[bytes, _Pending] = {}
        self._job: asyncio.Future[None] | None = None
        # It could not join the last wave.
        self._held: Arguments | None = None
        self._queued_size = 0
        self._awaits_turn = False
        self._was_quiet = False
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
            or self._wave_size > _SMALL
            or self.is_peer_slow
            or self.is_watched
            or self.has_ended
        )
        was_quiet, self._was_quiet = self._was_quiet, is_quiet
        if not (is_quiet and was_quiet):
            self._outlet.review()

    def is_busy(self) -> bool:
        """Whether some command that it has read is still to be answered."""
        return bool(self._wave) or self._awaits_turn or self.is_peer_slow

    def input_size(self) -> int:
        return self._parser.buffered() + self._queued_size

    def size(self) -> int:
        """Of all that it holds."""
        stalled = self._wave[self._written :] if self.is_peer_slow else []
        return self.input_size() + self._wave_size + sum(map(_size_of, set(stalled)))

    def end(self, last_words: bytes) -> None:
        """Answer the commands that have started, and then say this."""
        self.has_ended, self._held, self._queued_size = True, None, 0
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
                break
        return count > 0 or len(self._wave) > 0

    def _next_command(self) -> Arguments | None:
        if self._held is not None:
            command, self._held = self._held, None
            self._wave_size += sum(map(len, command))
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
        step = plan(self._session, command)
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
            self._add(self._nil if value is None else replies.bulk(value))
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
        pending = _Pending(asyncio.ensure_future(answer), reply_to, None)
        pending.answer.add_done_callback(self._on_answer)
        self._by_key[key] = pending
        self._wave.append(pending)
        self._unanswered += 1
        return pending

    def _answered(self, answer: "asyncio.Future[Any]") -> None:
        if self._outlet is None:
            # Or the loop would log that nobody looked.
            if not answer.cancelled():
                answer.exception()
            return
        self._unanswered -= 1
        if not self._unanswered:
            self.run()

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
            self._wave[self._written], self._job = reply, None
            self._unanswered -= 1
            self.run()

    def _write_replies(self) -> None:
        ready: list[bytes] = []
        size = 0
        while self._written < len(self._wave) and size < _SMALL:
            reply = self._reply_in(self._wave[self._written])
            if reply is None:
                break
            if len(reply) > _SMALL and self._cluster.room.is_crowded:
                reply = _NO_ROOM
            ready.append(reply)
            size += len(reply)
            self._written += 1
        if self._written == len(self._wave):
            self._wave, self._written, self._wave_size = [], 0, 0
            self._by_key.clear()
        if size > _SMALL:
            self._outlet.write_large(b"".join(ready))
        elif size:
            self._write(b"".join(ready))

    def _reply_in(self, place: Any) -> bytes | None:
        """None if it has to be asked for again."""
        if isinstance(place, bytes):
            return place
        pending: _Pending = place
        error = pending.answer.exception()
        if error is None and pending.key is not None:
            return steps.reply_to_get(pending.answer.result(), pending.nil)
        if error is None:
            return cast(bytes, pending.reply_to(pending.answer.result()))
        if pending.key is not None and isinstance(error, OverBudget):
            self._start_job(steps.get_alone(pending.key, pending.nil))
            return None
        is_failed_read = pending.key is not None and isinstance(error, CacheError)
        return pending.nil if is_failed_read else _reply_to_error(error)


async def _carry_out(job: steps.Job, cluster: Cluster, finish: Callable[[bytes], None]) -> None:
    try:
        reply = await job(cluster)
    except Exception as error:
        reply = _reply_to_error(error)
    finish(reply)


def _reply_to_error(error: BaseException) -> bytes:
    if isinstance(error, CacheError):
        return replies.error(str(error))
    log.error("a Redis command failed", exc_info=error)
    return _BROKEN


def _size_of(place: Any) -> int:
    """Of the value that has come for it, if it is pending."""
    answer = None if isinstance(place, bytes) else place.answer
    got = answer.result() if answer and answer.done() and not answer.exception() else None
    return len(got[0]) if isinstance(got, tuple) else 0
