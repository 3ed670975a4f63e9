# cython: annotation_typing=False
"""Commands of one connection that are under way at once. This is compiled if it can be.

A command on a key of this node's is usually carried out as it is added. Any other joins its key's
run, and the runs are sent when the wave is whole. Once all are answered, the replies are written
in order. A method that adds a command gives False if that must wait for the next wave.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from rjcache._errors import CacheError
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.fast_path.interface import Declined
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import array_header, bulk
from rjcache_node.redis.cluster import Cluster, Reply
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.run import Run, failed_read, reply_to_error
from rjcache_node.redis.steps import InRun, Job
from rjcache_node.redis.totals import Total
from rjcache_node.sharing import room
from rjcache_node.sharing.batcher import report
from rjcache_node.sharing.gets import ASK_ALONE

# A wave takes no further command once it holds this many bytes.
WAVE_SIZE = 2**16
_MOST_GATHERED = 4 * 2**20
# The header makes C variables of these.
_SMALL, _FREE, _LARGE = WAVE_SIZE, room.FREE, room.LARGE
_ASK_ALONE, _DECLINED = ASK_ALONE, Declined.DECLINED
_GET, _GETEX = COMMANDS[b"GET"], COMMANDS[b"GETEX"]
# A home knows the key from the run, and does not look at this word.
_A_GET = [b"GET", b""]


class _Header:
    """The start of an MGET's reply. If one of the places after it fails, it is the only error."""

    def __init__(self, count: int) -> None:
        self.count = count


class Wave:
    def __init__(self, cluster: Cluster, outlet: Outlet, on_answer: Callable[[], None]) -> None:
        """`on_answer` is called after each answer that leaves none awaited, or takes memory."""
        self._cluster = cluster
        self._fast_runs, self._get_here = cluster.fast_runs, cluster.get_here
        self._forwarder, self._gets = cluster.forwarder, cluster.gets
        self._on_large = cluster.turns.check_time_for
        self._outlet: Any = outlet
        self._write: Any = outlet.write
        self._on_answer: Any = on_answer
        self._on_run_answered: Any = self._answered
        # Each command's reply, or what will give it, until it is written.
        self.places: list[Any] = []
        self.size = 0
        # Bytes of runs' replies that have not been written. A transaction's can outlast a wave.
        self.kept = 0
        self.unanswered = 0
        self.has_job = False
        self._by_key: dict[bytes, Run] = {}
        self._unsent: list[Run] = []
        self.protocol, self._nil = 2, replies.NIL[2]
        # The caller has gone, and only what its commands do still matters.
        self.is_muted = False

    def speak(self, protocol: int) -> None:
        self.protocol, self._nil = protocol, replies.NIL[protocol]

    def add(self, reply: bytes) -> None:
        self.places.append(reply)
        self.size += len(reply)

    def add_command(
        self, key: bytes, command: Command, words: Words, total: Total | None, now: float
    ) -> bool:
        if command is _GET or (command is _GETEX and len(words) == 2):
            return self._add_get(key, now)
        if not (self._by_key and key in self._by_key):
            reply = self._fast_runs.apply(key, command, words, self.protocol, _FREE, now)
            if reply is not None:
                if total is None:
                    self.add(reply)
                else:
                    total.take(reply, False)
                return True
        return self._join(key, command, words, total)

    def add_from_run(self, step: InRun, now: float) -> bool:
        run = step.run
        if self._by_key.get(run.key, run) is not run:
            return False
        if not run.has_started:
            run.has_started = True
            found = self._fast_runs.run(run.key, run.words, run.flags(), run.writes, _FREE, now)
            if found is None:
                self._unsent.append(run)
            else:
                run.answer(found)
                self._keep(run.reply_size)
        if run.commands:
            self._by_key[run.key] = run
        self.places.append(step)
        return True

    def add_values(self, parts: list[Any], now: float) -> bool:
        """Each part is a key, or else they are all steps of a transaction."""
        for part in parts if self._by_key else ():
            if not self._may_read(part):
                return False
        first = len(self.places)
        self.add(array_header(len(parts)))
        for part in parts:
            if isinstance(part, bytes):
                self._add_get(part, now)
            else:
                self.add_from_run(part, now)
        if self._by_key:
            self.places[first] = _Header(len(parts))
        return True

    def add_job(self, job: Job) -> bool:
        if self.places:
            return False
        self.places.append(b"")
        self._start_job(job)
        return True

    def send(self) -> None:
        """The wave is whole."""
        if not self._unsent:
            return
        self.unanswered += len(self._unsent)
        for run in self._unsent:
            run.has_started, run.on_answer = True, self._on_run_answered
            if run.is_get:
                self._gets.start(run.key, run.take_value)
            else:
                self._forwarder.send(run)
        self._unsent = []

    def write_replies(self) -> None:
        """Some of them. All that has been sent must have been answered."""
        ready: list[bytes] = []
        size = 0
        while len(ready) < len(self.places) and size < _SMALL:
            reply = self._reply_at(len(ready))
            if reply is None:
                break
            ready.append(reply)
            size += len(reply)
        if not ready:
            # Only once all before it is written, as that may show the caller to be slow.
            self._write_large()
            return
        self._forget(len(ready))
        if size and not self.is_muted:
            joined = ready[0] if len(ready) == 1 else b"".join(ready)
            (self._outlet.send if size > _FREE else self._write)(joined)

    def spare_room(self) -> None:
        """Values that must wait behind another reply can be read again when their turn comes."""
        if self.size > _FREE and not self._cluster.room.fits(self.size):
            for run in self._by_key.values():
                if run.is_get and isinstance(run.got, tuple):
                    self.size -= len(run.got[0])
                    run.got = _ASK_ALONE

    def close(self) -> None:
        """With no cycle left, all is freed without a collection."""
        self.places, self._by_key, self._unsent = [], {}, []
        self._outlet = self._write = self._on_answer = self._on_run_answered = None

    def _add_get(self, key: bytes, now: float) -> bool:
        if self._by_key and key in self._by_key:
            run = self._by_key[key]
            # Two gets that went their own ways could find the newer value first.
            if run.has_started and self._may_read(key):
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
        return self._join(key, _GET, _A_GET, None)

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
        run = self._by_key[key] = Run(key, self.protocol, False)
        run.has_started, run.got = True, got
        self.places.append(run)
        return run

    def _may_read(self, part: Any) -> bool:
        """Whether a part of an MGET can join this wave."""
        if not isinstance(part, bytes):
            return self._by_key.get(part.run.key, part.run) is part.run
        run = self._by_key.get(part)
        return run is None or (
            run.protocol == self.protocol and (run.is_get or not run.has_started)
        )

    def _join(self, key: bytes, command: Command, words: Words, total: Total | None) -> bool:
        run = self._by_key.get(key)
        if run is None:
            run = self._by_key[key] = Run(key, self.protocol, False)
            self._unsent.append(run)
        elif run.has_started or run.protocol != self.protocol:
            return False
        run.add(command, words)
        self.places.append(run if total is None else InRun(run, total))
        return True

    def _needs_no_claim(self, size: int) -> bool:
        return size <= _FREE or size <= self._cluster.room.largest_unclaimed

    def _keep(self, size: int) -> None:
        self.kept += size
        self.size += size

    def _answered(self, run: Run) -> None:
        if self._outlet is not None:
            self._count_answer(run)

    def _count_answer(self, run: Run) -> None:
        self.unanswered -= 1
        if not run.is_get:
            self._keep(run.reply_size)
        elif isinstance(run.got, tuple):
            self._keep_value(run, len(run.got[0]))
        if not self.unanswered or self.size > _FREE:
            self._on_answer()

    def _keep_value(self, run: Run, size: int) -> None:
        """A slow home can keep the wave waiting, with the values that the others have sent."""
        has_room = self.size + size <= _MOST_GATHERED and (
            size <= _FREE or self._cluster.room.fits(size)
        )
        if self.unanswered and not has_room:
            run.got = _ASK_ALONE
        else:
            self.size += size

    def _reply_at(self, at: int) -> bytes | None:
        """None if it is for `_write_large`."""
        place = self.places[at]
        if not isinstance(place, bytes):
            if isinstance(place, Run):
                run = place
                if run.is_get:
                    return self._value_in(run)
                place = self._take_reply(run, None)
            elif isinstance(place, InRun):
                step = place
                place = self._take_reply(step.run, step.total)
            elif isinstance(place, Total):
                place = place.reply()
            elif isinstance(place, _Header):
                place = self._begin_values(at, place)
            if not isinstance(place, bytes):
                return None
            self.places[at] = place
        return place if len(place) <= _LARGE else None

    def _take_reply(self, run: Run, total: Total | None) -> bytes | None:
        reply = run.take_reply()
        if reply is None:
            return b"" if self.is_muted and not run.writes and total is None else None
        self.kept -= len(reply)
        if total is None:
            return reply
        total.take(reply, run.is_in_doubt)
        return b""

    def _value_in(self, run: Run) -> bytes | None:
        got = run.got
        if self.is_muted:
            return b""
        if isinstance(got, tuple):
            return bulk(got[0]) if self._needs_no_claim(len(got[0])) else None
        if got is _ASK_ALONE:
            return None
        if got is None or (isinstance(got, CacheError) and self._cluster.failed_reads_miss):
            return replies.NIL[run.protocol]
        is_expected = isinstance(got, CacheError)
        return replies.error(failed_read(got)) if is_expected else reply_to_error(got)

    def _begin_values(self, at: int, header: _Header) -> bytes:
        """A client would take an error within an array for a value."""
        end = at + 1 + header.count
        for place in self.places[at + 1 : end]:
            failure = None if isinstance(place, bytes) else self._failure_in(place)
            if failure is not None:
                self.places[at + 1 : end] = map(_silenced, self.places[at + 1 : end])
                return failure
        return array_header(header.count)

    def _failure_in(self, place: Any) -> bytes | None:
        run = place if isinstance(place, Run) else place.run
        if not run.is_get:
            return run.failure
        if run.got is None or isinstance(run.got, tuple):
            return None
        reply = self._value_in(run)
        return reply if reply and reply.startswith(b"-") else None

    def _write_large(self) -> None:
        """The next reply needs room, or has to be asked for."""
        reply = self.places[0]
        if isinstance(reply, Run | InRun):
            run = reply if isinstance(reply, Run) else reply.run
            reply = self._pack(run) if run.is_get else None
            if reply is None:
                self._ask_alone(run)
                return
        elif isinstance(reply, bytes) and not self.is_muted:
            # Its command may have changed something, so it goes out whether or not there is room.
            with contextlib.suppress(room.NoRoom):
                reply = self._cluster.parcels.pack(reply)
        self._forget(1)
        if not self.is_muted:
            self._outlet.send(reply)

    def _pack(self, run: Run) -> Reply | None:
        """A get's reply. If the wave has that get twice, it is made again for the second."""
        got, run.got = run.got, _ASK_ALONE
        if got is _ASK_ALONE:
            return None
        self.size -= len(got[0])
        try:
            return self._cluster.pack_value(got[0])
        except room.NoRoom as lack:
            run.value_size = lack.size
            return None

    def _ask_alone(self, run: Run) -> None:
        is_pipelined = len(self.places) > 1 or self._outlet.has_backlog()
        if run.is_get:
            self._start_job(partial(Cluster.get_alone, run=run, is_pipelined=is_pipelined))
        else:
            self._start_job(partial(Cluster.run_alone, run=run))

    def _start_job(self, job: Job) -> None:
        """Its reply is the next to be written."""
        self.unanswered += 1
        self.has_job = True
        self._cluster.loop.start(_carry_out(job, self._cluster, self._finish_job), report)

    def _finish_job(self, reply: Reply | Run) -> None:
        """Within the job's own turn, so that large replies cannot pile up uncounted."""
        if self._outlet is None:
            return
        if isinstance(reply, Run):
            self.kept += reply.reply_size
        else:
            self.places[0] = reply
        self.unanswered -= 1
        self.has_job = False
        self._on_answer()

    def _forget(self, written: int) -> None:
        del self.places[:written]
        if not self.places:
            self.size = 0
            if self._by_key:
                self._by_key.clear()


def _silenced(place: Any) -> Any:
    """A run's reply must still be taken, or its next command would get it."""
    run = place.run if isinstance(place, InRun) else place
    return InRun(run, Total(_GET)) if isinstance(run, Run) and not run.is_get else b""


async def _carry_out(job: Job, cluster: Cluster, finish: Callable[[Reply | Run], None]) -> None:
    try:
        reply = await job(cluster)
    except Exception as error:
        reply = reply_to_error(error)
    finish(reply)
