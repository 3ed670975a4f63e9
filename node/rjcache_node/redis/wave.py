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
from rjcache_node.core.commands.runs import Sent
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.fast_path.interface import Declined
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import array_header, bulk
from rjcache_node.redis.cluster import Cluster, Reply
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.run import Listener, Run, failed_read, reply_to_error
from rjcache_node.redis.steps import InRun, Job
from rjcache_node.redis.totals import Total
from rjcache_node.sharing import room
from rjcache_node.sharing.gets import ASK_ALONE
from rjcache_node.sharing.post import report

# A wave takes no further command once it holds this many bytes.
WAVE_SIZE = 2**16
_MOST_GATHERED = 4 * 2**20
# The header makes C variables of these.
_SMALL, _FREE, _LARGE = WAVE_SIZE, room.FREE, room.LARGE
_ASK_ALONE, _DECLINED = ASK_ALONE, Declined.DECLINED
_GET, _GETEX = COMMANDS[b"GET"], COMMANDS[b"GETEX"]
# A home knows the key from the run, and does not look at this word.
_A_GET = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n"


class _Header:
    """It stands before the places of an MGET's keys, which make one reply once all are known."""

    def __init__(self, count: int) -> None:
        self.count = count


class Wave(Listener):
    def __init__(self, cluster: Cluster, outlet: Outlet, on_answer: Callable[[], None]) -> None:
        """`on_answer` is called once no answer is awaited, and whenever answers add to its size."""
        self._cluster = cluster
        self._fast_runs, self._get_here = cluster.fast_runs, cluster.get_here
        self._forwarder = cluster.forwarder
        self._on_large = cluster.turns.check_time_for
        self._outlet: Any = outlet
        self._write: Any = outlet.write
        self._on_answer: Any = on_answer
        # Each command's reply, or what will give it, until it is written.
        self.places: list[Any] = []
        self.size = 0
        self._size_at_last_news = 0
        # Bytes of runs' replies that have not been written. A transaction's can outlast a wave.
        self.kept = 0
        self.unanswered = 0
        self.has_job = False
        self.by_key: dict[bytes, Run] = {}
        self._unsent: list[Run] = []
        self.protocol, self._nil = 2, replies.NIL[2]
        # The caller has gone, and only what its commands do still matters.
        self.is_muted = False
        # The last value that came was too large for a run, and so the next may be.
        self._expects_large = False

    def speak(self, protocol: int) -> None:
        self.protocol, self._nil = protocol, replies.NIL[protocol]

    def add(self, reply: bytes) -> None:
        self.places.append(reply)
        self.size += len(reply)

    def add_command(
        self, key: bytes, command: Command, words: Words, total: Total | None, now: float
    ) -> bool:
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
        return self.join_get(key, -1)

    def join_get(self, key: bytes, cell: int) -> bool:
        return self.join(key, cell, _GET, _A_GET, None)

    def join(
        self, key: bytes, cell: int, command: Command, sent: Sent, total: Total | None
    ) -> bool:
        """Add a command to its key's run. `cell` is the key's, or -1."""
        run = self.by_key.get(key)
        if run is None:
            run = self.by_key[key] = Run(key, self.protocol, False)
            run.cell = cell
            self._unsent.append(run)
        elif run.has_started or run.protocol != self.protocol:
            return False
        before = run.script_size
        run.add(command, sent)
        self.size += run.script_size - before
        self.places.append(run if total is None else InRun(run, total))
        return True

    def add_from_run(self, step: InRun, now: float) -> bool:
        run = step.run
        if self.by_key.get(run.key, run) is not run:
            return False
        if not run.has_started:
            self._start(run, now)
        if run.count_left():
            self.by_key[run.key] = run
        self.places.append(step)
        return True

    def add_values(self, keys: list[bytes], now: float) -> bool:
        if not self.begin_values(keys):
            return False
        for key in keys:
            self.add_get(key, now)
        return True

    def begin_values(self, keys: list[bytes]) -> bool:
        """For an MGET. If it is True, a get must be added for each key, and each can be."""
        for key in keys if self.by_key else ():
            if not self._may_read(key):
                return False
        self.places.append(_Header(len(keys)))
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
            run.has_started, run.listener = True, self
            if self._expects_large and run.has_only_gets:
                self._forwarder.send_the_longer_way(run)
            else:
                self._forwarder.send(run)
        self._unsent.clear()

    def hear(self, run: Run) -> None:
        if self._outlet is None:
            return
        self.unanswered -= 1
        if not run.is_get:
            self._keep(run.reply_size)
        elif isinstance(run.got, tuple):
            self._expects_large = len(run.got[0]) > _FREE
            self._keep_value(run, len(run.got[0]))
        if not self.unanswered or self.size > self._size_at_last_news + _FREE:
            self._size_at_last_news = self.size if self.unanswered else 0
            self._on_answer()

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
            self._drop_values()

    def close(self) -> None:
        """With no cycle left, all is freed without a collection."""
        self.places, self.by_key, self._unsent = [], {}, []
        self._outlet = self._write = self._on_answer = None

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
        for reply in found:
            run.answer(reply)
        self.kept += run.reply_size
        self.size += min(run.reply_size, _SMALL)

    def _add_value(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self.add(self._nil)
        elif len(value) > _FREE and _Header in map(type, self.places):
            # An MGET reads its large values once it has room for them all.
            self._add_large(key, _ASK_ALONE).value_size = len(value)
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

    def _may_read(self, key: bytes) -> bool:
        """Whether a get of the key can join this wave."""
        run = self.by_key.get(key)
        return run is None or (
            run.protocol == self.protocol and (run.is_get or not run.has_started)
        )

    def _drop_values(self) -> None:
        for run in self.by_key.values():
            if run.is_get and isinstance(run.got, tuple):
                self.size -= len(run.got[0])
                run.got = _ASK_ALONE

    def _needs_no_claim(self, size: int) -> bool:
        return size <= _FREE or size <= self._cluster.room.largest_unclaimed

    def _keep(self, size: int) -> None:
        self.kept += size
        self.size += size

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
                self.kept -= place.size
                place = place.reply()
            elif isinstance(place, _Header):
                place = self._take_values(at, place.count)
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
        before = total.size
        total.take(reply, run.is_in_doubt)
        self.kept += total.size - before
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

    def _take_values(self, at: int, count: int) -> bytes | None:
        """An MGET's reply, in place of its keys' own. None if one of them is still to be asked."""
        values, size, limit = [], 0, self._cluster.largest_reply
        for index in range(at + 1, at + 1 + count):
            value = self.places[index]
            if not isinstance(value, bytes):
                run = value
                # A large reply needs room before it is built, or a crowd's would fill the memory.
                has_value = run.is_get and isinstance(run.got, tuple) and not self.is_muted
                if has_value and size + len(run.got[0]) > _FREE:
                    continue
                value = self._value_in(run) if run.is_get else self._take_reply(run, None)
                if value is None:
                    continue
                value = replies.error(replies.too_large(limit)) if size > limit else value
                self.places[index] = value
            values.append(value)
            size += len(value)
        if len(values) < count:
            return None
        del self.places[at + 1 : at + 1 + count]
        # A client would take an error within an array for a value, so it stands for the whole.
        for value in values:
            if value.startswith(b"-"):
                return value
        return array_header(count) + b"".join(values)

    def _ask_for_values(self, count: int) -> None:
        """For an MGET that is next to be written, but lacks some of its values."""
        parts = self.places[1 : 1 + count]
        for part in parts:
            if isinstance(part, Run) and not part.is_get:
                self._ask_alone(part)
                return
        del self.places[1 : 1 + count]
        self._drop_values()
        self._start_job(partial(Cluster.fill_in, parts=parts))

    def _write_large(self) -> None:
        """The next reply needs room, or has to be asked for."""
        reply = self.places[0]
        if isinstance(reply, _Header):
            self._ask_for_values(reply.count)
            return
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
            if self.by_key:
                self.by_key.clear()


async def _carry_out(job: Job, cluster: Cluster, finish: Callable[[Reply | Run], None]) -> None:
    try:
        reply = await job(cluster)
    except Exception as error:
        reply = reply_to_error(error)
    finish(reply)
