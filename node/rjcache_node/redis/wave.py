# cython: annotation_typing=False
"""Commands of one connection that are under way at once. This is compiled if it can be.

A command on a key of this node's is usually carried out as it is added. Any other joins its key's
run, and the runs are sent when the wave is whole. Once all are answered, the replies are written
in order. A method that adds a command gives False if that must wait for the next wave.
"""

from collections.abc import Callable
from typing import Any

from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.runs import Sent
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.fast_path.interface import Declined
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import bulk
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.mget import Mget
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.reply_queue import MOST_GATHERED, SMALL, ReplyQueue
from rjcache_node.redis.run import Run
from rjcache_node.redis.steps import InRun
from rjcache_node.redis.totals import Total
from rjcache_node.sharing import room
from rjcache_node.sharing.gets import ASK_ALONE

# A wave takes no further command once it holds this many bytes.
WAVE_SIZE = SMALL
# The header makes C variables of these.
_SMALL, _FREE, _MOST_GATHERED = WAVE_SIZE, room.FREE, MOST_GATHERED
_ASK_ALONE, _DECLINED = ASK_ALONE, Declined.DECLINED
_GET, _GETEX = COMMANDS[b"GET"], COMMANDS[b"GETEX"]
# A home knows the key from the run, and does not look at this word.
_A_GET = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n"


class Wave(ReplyQueue):
    def __init__(self, cluster: Cluster, outlet: Outlet, on_answer: Callable[[bool], None]) -> None:
        super().__init__(cluster, outlet, on_answer)
        self._fast_runs, self._get_here = cluster.fast_runs, cluster.get_here
        self._forwarder = cluster.forwarder
        self._on_large = cluster.turns.check_time_for
        self._unsent: list[Run] = []
        self.speak(2)

    def speak(self, protocol: int) -> None:
        self.protocol, self._nil = protocol, replies.NIL[protocol]

    def add_command(
        self, key: bytes, command: Command, words: Words, total: Total | None, now: float
    ) -> bool:
        if self.is_in_mget(key):
            return False
        if command is _GET or (command is _GETEX and len(words) == 2):
            return self.add_get(key, now)
        if not (self.by_key and key in self.by_key):
            reply = self._fast_runs.apply(key, command, words, self.protocol, _FREE, now)
            if reply is not None:
                if total is None:
                    self.add(reply)
                else:
                    total.take(reply, False)
                return True
        return self.join(key, -1, command, words, total)

    def add_get(self, key: bytes, now: float) -> bool:
        if self.by_key and key in self.by_key:
            run = self.by_key[key]
            # Two gets that went their own ways could find the newer value first.
            if run.has_started and self._may_share(run):
                self.places.append(run)
                return True
        else:
            try:
                value = self._get_here(key, now, self._on_large)
            except room.NoRoom as lack:
                self._add_large(key, _ASK_ALONE).value_size = lack.size
                return True
            if value is not _DECLINED:
                self._add_value(key, value)
                return True
        return self.join_get(key, -1)

    def join_get(self, key: bytes, cell: int) -> bool:
        return self.join(key, cell, _GET, _A_GET, None)

    def join(
        self, key: bytes, cell: int, command: Command, sent: Sent, total: Total | None
    ) -> bool:
        """Add a command to its key's run. `cell` is the key's, or -1."""
        run = self.by_key.get(key)
        is_new = run is None
        if run is None:
            run = Run(key, self.protocol, False)
        elif run.has_started or run.protocol != self.protocol:
            return False
        if not run.keeps_values and run.would_keep_values(command, sent) and not self._reserve():
            return False
        if is_new:
            self.by_key[key], run.cell = run, cell
            self._unsent.append(run)
        before = run.script_size
        run.add(command, sent)
        self.size += run.script_size - before
        self.places.append(run if total is None else InRun(run, total))
        return True

    def add_from_run(self, step: InRun, now: float) -> bool:
        run, self.keeping.progress = step.run, step.progress
        if self.by_key.get(run.key, run) is not run or self.is_in_mget(run.key):
            return False
        if not run.has_started:
            if run.keeps_values and not self._reserve():
                return False
            self._start(run, now)
        if run.count_left():
            self.by_key[run.key] = run
        self.places.append(step)
        return True

    def add_values(self, keys: list[bytes], now: float) -> bool:
        if not self.may_read_all(keys):
            return False
        first = len(self.places)
        for key in keys:
            if not self.has_room():
                break
            self.add_get(key, now)
        self.make_mget(keys, first)
        return True

    def may_read_all(self, keys: list[bytes]) -> bool:
        for key in keys if self.by_key else ():
            run = self.by_key.get(key)
            if run is not None and not self._may_share(run):
                return False
        return True

    def has_room(self) -> bool:
        """For more of an MGET's values."""
        return self.size <= _SMALL or (
            self.size <= _MOST_GATHERED and self._cluster.room.fits(self.size)
        )

    def make_mget(self, keys: list[bytes], first: int) -> None:
        """Of the gets from this place on, which need not be those of all its keys."""
        mget = Mget(keys, self.places[first:], self.protocol)
        del self.places[first:]
        self.places.append(mget)
        self.mget_keys.update(keys)
        if not (mget.is_whole and self.has_room()):
            self._note_freed(mget.drop_values())

    def is_in_mget(self, key: bytes) -> bool:
        """If so, no command on it but another MGET may join this wave."""
        return len(self.mget_keys) > 0 and key in self.mget_keys

    def send(self) -> None:
        """The wave is whole."""
        if not self._unsent:
            return
        self.unanswered += len(self._unsent)
        for run in self._unsent:
            run.has_started, run.listener = True, self
            if self._expects_large and run.has_only_gets:
                self._forwarder.send_the_longer_way(run)
            else:
                self._forwarder.send(run)
        self._unsent.clear()
        self.spare_room()

    def _reserve(self) -> bool:
        """For a run that keeps values."""
        if self.keeping.must_wait():
            # Only an empty wave takes a job, so the replies that can be written go first.
            self.add_job(self.keeping.wait)
            return False
        return self.keeping.reserve()

    def _start(self, run: Run, now: float) -> None:
        """A transaction's."""
        run.has_started = True
        found: list[bytes] | None = []
        # It may have been refused already.
        if run.count_left():
            found = self._fast_runs.run(run.key, run.left(), run.flags(), run.writes, _FREE, now)
        if found is None:
            self._unsent.append(run)
            self.size += run.script_size
            return
        if run.keeps_values:
            self.keeping.release()
        for reply in found:
            run.answer(reply)
        self.keeping.size += run.reply_size
        self.size += min(run.reply_size, _SMALL)

    def _add_value(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self.add(self._nil)
        elif len(value) <= _FREE or (self.size < _SMALL and self._needs_no_claim(len(value))):
            self.add(bulk(value))
        elif self.size < _MOST_GATHERED:
            self._add_large(key, (value, ENCODING_BYTES))
            self.size += len(value)
        else:
            self._add_large(key, _ASK_ALONE).value_size = len(value)

    def _add_large(self, key: bytes, got: Any) -> Run:
        """A get whose value needs room, and may have to be read again when there is some."""
        run = self.by_key[key] = Run(key, self.protocol, False)
        run.has_started, run.is_get, run.got = True, True, got
        self.places.append(run)
        return run

    def _may_share(self, run: Run) -> bool:
        """Whether a further get of its key can be answered along with it."""
        is_open = run.is_get or (run.has_only_gets and not run.has_started)
        return is_open and run.protocol == self.protocol
