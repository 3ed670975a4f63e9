# cython: annotation_typing=False
"""One connection's commands, from its bytes into waves. This is compiled if it can be."""

from typing import Any

from rjcache._core import limits
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.table import look_up
from rjcache_node.core.resp.parser import ARGUMENT_OVERHEAD, Parser, ProtocolError
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.commands.planning import plan
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.run import reply_to_error
from rjcache_node.redis.session import Session
from rjcache_node.redis.shortcut import Shortcut
from rjcache_node.redis.steps import InRun, OnKey, Steps, Values, are_steps
from rjcache_node.redis.totals import Total
from rjcache_node.redis.wave import WAVE_SIZE, Wave
from rjcache_node.sharing import room

_WAVES_A_TURN = 2
_REFUSED_A_TURN = 4096
# The header makes C variables of these.
_WAVE_COMMANDS, _MAX_KEY = limits.BATCH_KEYS, limits.MAX_KEY
_SMALL, _FREE = WAVE_SIZE, room.FREE


class Pipeline:
    def __init__(
        self, parser: Parser, session: Session, cluster: Cluster, shortcut: Shortcut, outlet: Outlet
    ) -> None:
        self._parser = parser
        self._session = session
        self._now, self._turns, self._calls = cluster.loop.now, cluster.turns, cluster.calls
        self._shortcut = shortcut
        self._outlet: Any = outlet
        self._wave = Wave(cluster, outlet, self._take_answer)
        # A command's words, or a step, that could not join the last wave.
        self._held: Any = None
        self._held_size = 0
        # The rest of a command of several steps.
        self._steps: Steps | None = None
        # Of the commands in a MULTI, and of that command of several steps.
        self._queued_size = 0
        self._is_wave_whole = False
        self._awaits_turn = False
        # The outlet may have a size or a deadline on record, which only a `review` takes off.
        self._is_counted = True
        self.commands = 0
        self.is_peer_slow = False
        # The outlet wants a `review` after each step.
        self.is_watched = False
        # It will take no further command.
        self.has_ended = False
        self._last_words: bytes | None = None
        # Once it is set, this is the reply to every command that has not begun.
        self._refusal = b""
        self._refused = 0
        self._follow_session()

    def receive(self, data: bytes) -> None:
        self._parser.feed(data)
        self._run(_WAVES_A_TURN)

    def run(self) -> None:
        """Go on as far as can be done without waiting."""
        self._run(_WAVES_A_TURN)

    def is_busy(self) -> bool:
        """Whether some command that it has read is still to be answered."""
        return bool(self._wave.places) or self._awaits_turn or self.is_peer_slow

    def is_midway(self) -> bool:
        """Whether a command of several steps has begun, such as an EXEC."""
        return self._steps is not None

    def has_backlog(self) -> bool:
        return self._held is not None or self._steps is not None or self._parser.buffered() > 0

    def takes_backlog(self) -> bool:
        """Whether more should be read, even though much is waiting already.

        Many clients write a whole pipeline before they read. Such a one would wait for ever.
        """
        return not self.is_busy() or (self.is_peer_slow and not self._awaits_turn)

    def input_size(self) -> int:
        return self._parser.buffered() + self._queued_size

    def lacking(self) -> int:
        return self._parser.lacking()

    def size(self) -> int:
        """Of all that it holds, but for a transaction's replies that wait for a later wave."""
        # A wave's size includes the command that could not join it.
        return self.input_size() + max(self._wave.size, self._held_size)

    def kept_size(self) -> int:
        """Of those replies."""
        return max(self._wave.keeping.size - self._wave.size, 0)

    def has_overdraft(self) -> bool:
        return self._wave.keeping.overdraft is not None

    def drop_transaction(self, cause: str) -> None:
        if self._session.queued:
            self._session.doom_transaction(cause)
            self._follow_session()

    def refuse_the_rest(self, refusal: bytes) -> bool:
        """False if it does so already.

        A client raises a pipeline's first error only once it has a reply to each of its commands.
        """
        if self._refusal:
            return self._awaits_turn
        self._refusal, self._session.queued = refusal, None
        self._follow_session()
        self._await_turn()
        return True

    def end(self, last_words: bytes) -> None:
        """Answer the commands that have started, and then say this."""
        self.has_ended, self._refused = True, 0
        self._parser = Parser(0)
        self._session.queued = None
        if self._steps is None:
            self._held, self._held_size, self._queued_size = None, 0, 0
            self._wave.places.append(last_words)
        else:
            self._last_words = last_words

    def mute(self) -> None:
        """The caller has gone. Its commands are still carried out, as it may count on that."""
        self._wave.is_muted, self.is_peer_slow, self.is_watched = True, False, True

    def close(self) -> None:
        """With no cycle left, all is freed without a collection."""
        self._steps = None
        self.end(b"")
        self._wave.close()
        self._outlet = None

    def _run(self, waves: int) -> None:
        wave = self._wave
        if self._refusal and not self._awaits_turn:
            self._count_refused()
        while not (wave.unanswered or self._awaits_turn or self.is_peer_slow):
            if wave.places:
                wave.write_replies()
                if self.is_peer_slow or wave.has_job:
                    wave.spare_room()
                continue
            wave.keeping.end_wave(self._steps is not None)
            if not (self._refused or self.has_backlog()):
                break
            if not waves:
                self._await_turn()
            elif self._start_wave():
                # Slow commands have used up the turn.
                waves = 0 if self._is_wave_whole and self._turns.is_over() else waves - 1
            else:
                break
        # The usual connection has nothing buffered, and so no limit or deadline to see to.
        is_quiet = self._is_plain and not (
            self._parser.buffered()
            or self._queued_size
            or wave.size + self._held_size > _FREE
            or self.is_peer_slow
            or self.is_watched
            or self.has_ended
        )
        if self._is_counted or not is_quiet:
            self._is_counted = not is_quiet or len(wave.places) > 0 or self._held is not None
            self._outlet.review()

    def _take_answer(self, may_wait: bool) -> None:
        wave = self._wave
        if not wave.unanswered:
            # One reply from a home can end the waves of thousands of connections, and a pipeline
            # of large values takes milliseconds to write.
            is_late = self._turns.is_over()
            if not (is_late and may_wait and len(wave.places) > 1 and wave.size > _FREE):
                self._run(0 if is_late else _WAVES_A_TURN)
                return
            wave.spare_room()
            self._await_turn()
        self._is_counted = True
        self._outlet.review()

    def _start_wave(self) -> bool:
        """False if there was nothing to start."""
        wave, count, now = self._wave, 0, self._now()
        self._is_wave_whole = False
        while count < _WAVE_COMMANDS and wave.size < _SMALL and not self._is_wave_whole:
            if self._may_take_shortcut():
                taken = self._shortcut.take(
                    self._parser, wave, self._prefix, _WAVE_COMMANDS - count, now
                )
                self.commands += taken
                count += taken
                if count == _WAVE_COMMANDS or wave.size >= _SMALL or not self._parser.buffered():
                    break
            work = self._next_work()
            if work is None:
                break
            count += 1
            if not self._start(work, now):
                self._hold(work)
                break
            if wave.has_job:
                break
        wave.send()
        if not wave.places:
            # Blank lines have no reply, whose writing would have cleared their size.
            wave.size = 0
        return count > 0 or len(wave.places) > 0 or self._is_wave_whole

    def _may_take_shortcut(self) -> bool:
        return self._is_plain and self._held is None and self._steps is None and not self._refusal

    def _hold(self, work: Any) -> None:
        words = work.words if isinstance(work, OnKey) and self._steps is None else work
        is_command = isinstance(words, list)
        self._held = work
        self._held_size = sum(map(len, words)) + ARGUMENT_OVERHEAD * len(words) if is_command else 0

    def _next_work(self) -> Any:
        """A command's words, a step, or None."""
        if self._held is not None:
            work, self._held = self._held, None
            self._wave.size, self._held_size = self._wave.size + self._held_size, 0
            return work
        if self._steps is not None:
            return self._next_step()
        if self.has_ended:
            return None
        if self._refusal:
            if refused := min(self._refused, _WAVE_COMMANDS):
                self._refused -= refused
                self._wave.add(self._refusal * refused)
            return None
        try:
            words = self._parser.take(self._is_trusted)
        except ProtocolError as error:
            self.end(error.reply)
            return None
        if words is not None:
            self.commands += 1
            self._wave.size += self._parser.last_size
        return words

    def _next_step(self) -> Any:
        assert self._steps is not None
        for step in self._steps:
            self._follow_session()
            self._is_wave_whole = step is None
            return step
        self._steps = None
        # Or the next transaction could begin in this wave, and inherit the overdraft.
        self._is_wave_whole = self._wave.keeping.is_much(0) or self.has_overdraft()
        self._follow_session()
        last_words, self._last_words = self._last_words, None
        return last_words or b""

    def _count_refused(self) -> None:
        """So that a backlog takes no memory."""
        for _ in range(_REFUSED_A_TURN):
            try:
                words = self._parser.take(self._is_trusted)
            except ProtocolError:
                self.end(self._refusal)
                return
            if words is None:
                return
            self._refused += len(words) > 0
        self._await_turn()

    def _start(self, work: Any, now: float) -> bool:
        """False if it must wait for the next wave."""
        try:
            if isinstance(work, list):
                return not work or self._start_command(work, now)
            return self._start_step(work, now)
        except Exception as error:
            # Or the caller would wait for ever, as the loop only logs it.
            self._wave.add(reply_to_error(error))
            return True

    def _start_command(self, words: Words, now: float) -> bool:
        command = look_up(words)
        if command is not None and self._is_plain:
            if self._wave.is_muted and command.first_key and not command.writes:
                return True
            # Most commands are these, and a plan would cost more than the rest of their work.
            if command.has_one_key(len(words)) and command.takes(len(words)):
                given = words[command.first_key]
                if 0 < len(given) <= _MAX_KEY:
                    is_added = self._wave.add_command(
                        self._prefix + given, command, words, None, now
                    )
                    if is_added:
                        self._count(command)
                    return is_added
        step: Any = plan(self._session, command, words)
        self._count(command)
        if are_steps(step):
            self._steps = step
            self._queued_size += self._parser.last_size
        elif self._session.queued:
            self._queued_size += self._parser.last_size
        if not (self._steps is step or self._start_step(step, now)):
            # As a step, since planning it again could do its work twice.
            self._hold(step)
            self._is_wave_whole = True
        self._follow_session()
        return True

    def _count(self, command: Command | None) -> None:
        self._calls[len(self._calls) - 1 if command is None else command.number] += 1
        if command is not None and command.is_slow and self._turns.is_over():
            self._is_wave_whole = True

    def _start_step(self, step: Any, now: float) -> bool:
        wave = self._wave
        if isinstance(step, bytes):
            wave.add(step)
        elif isinstance(step, OnKey):
            on_key = step
            return wave.add_command(on_key.key, on_key.command, on_key.words, on_key.total, now)
        elif isinstance(step, InRun):
            is_added = wave.add_from_run(step, now)
            # A whole run may have been carried out just now.
            self._is_wave_whole = self._turns.is_over()
            return is_added
        elif isinstance(step, Values):
            return wave.add_values(step.keys, now)
        elif isinstance(step, Total):
            wave.places.append(step)
        else:
            return wave.add_job(step)
        return True

    def _follow_session(self) -> None:
        session = self._session
        self._prefix, self._is_trusted = session.prefix, session.is_trusted
        self._is_plain = self._is_trusted and session.queued is None
        if session.protocol != self._wave.protocol:
            self._wave.speak(session.protocol)
        if not session.queued and self._steps is None:
            self._queued_size = 0
        if session.has_quit and not self.has_ended:
            self.end(b"")

    def _await_turn(self) -> None:
        if not self._awaits_turn:
            self._awaits_turn = True
            self._turns.put_off(self._take_turn)

    def _take_turn(self) -> None:
        self._awaits_turn = False
        if self._outlet is not None:
            self.run()
