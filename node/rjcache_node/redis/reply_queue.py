# cython: annotation_typing=False
"""The replies that a connection is owed, until they are written. This is compiled if it can be.

They go out in the order of their commands. One that is large must first have room in the node's
budget. While there is none, the values that gets have found are dropped, and read again later.
Other commands' values cannot be, and `keeping.py` bounds those.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from rjcache._core.collections import NotAValue
from rjcache._errors import CacheError
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import bulk
from rjcache_node.redis.cluster import Cluster, Reply
from rjcache_node.redis.keeping import Keeping
from rjcache_node.redis.mget import Mget
from rjcache_node.redis.outlet import Outlet
from rjcache_node.redis.run import Listener, Run, failed_read, reply_to_error
from rjcache_node.redis.steps import InRun, Job
from rjcache_node.redis.totals import Total
from rjcache_node.sharing import room
from rjcache_node.sharing.gets import ASK_ALONE
from rjcache_node.sharing.post import report

# Bytes of small replies that it may hold whether or not there is room, and writes at once.
SMALL = 2**16
# Bytes of values that it holds while there is room.
MOST_GATHERED = 4 * 2**20
# The header makes C variables of these.
_SMALL, _MOST_GATHERED, _FREE, _LARGE = SMALL, MOST_GATHERED, room.FREE, room.LARGE
_ASK_ALONE = ASK_ALONE


class ReplyQueue(Listener):
    def __init__(self, cluster: Cluster, outlet: Outlet, on_answer: Callable[[bool], None]) -> None:
        """`on_answer` is called once no answer is awaited, and whenever answers add to its size.

        It is told whether writing may wait for a later turn.
        """
        self._cluster = cluster
        self._outlet: Any = outlet
        self._write: Any = outlet.write
        self._on_answer: Any = on_answer
        # Each command's reply, or what will give it, until it is written.
        self.places: list[Any] = []
        # The runs among those.
        self.by_key: dict[bytes, Run] = {}
        # The keys of the MGETs among them.
        self.mget_keys: set[bytes] = set()
        # One MGET was read again. So must those after it be, or they could give older values.
        self._rereads_mgets = False
        self.size = 0
        self._size_at_last_news = 0
        self.keeping = Keeping(cluster)
        self.unanswered = 0
        self.has_job = False
        # The caller has gone, and only what its commands do still matters.
        self.is_muted = False
        # The last value that came was too large for a run, and so the next may be.
        self._expects_large = False

    def add(self, reply: bytes) -> None:
        self.places.append(reply)
        self.size += len(reply)

    def add_job(self, job: Job) -> bool:
        if self.places:
            return False
        self.places.append(b"")
        self._start_job(job)
        return True

    def hear(self, run: Run) -> None:
        if self._outlet is None:
            return
        self.unanswered -= 1
        if run.keeps_values:
            self.keeping.release()
        if not run.is_get:
            self.keeping.size += run.reply_size
            self.size += run.reply_size
            if run.has_only_gets and not self._may_keep(run.reply_size):
                self._drop_replies(run)
        elif isinstance(run.got, tuple):
            size = len(run.got[0])
            self._expects_large = size > _FREE
            self.size += size
            if not self._may_keep(size):
                self._note_freed(run.drop_value())
        if not self.unanswered or self.size > self._size_at_last_news + _FREE:
            self._size_at_last_news = self.size if self.unanswered else 0
            self._on_answer(True)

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
        self.keeping.close()
        self.places, self.by_key = [], {}
        self._outlet = self._write = self._on_answer = None

    def _drop_values(self) -> None:
        for run in self.by_key.values():
            self._note_freed(run.drop_value())
        # Small values go only if they must, as each takes a round trip to read again.
        for place in self.places[::-1]:
            if self.size <= _SMALL:
                break
            if isinstance(place, Mget):
                mget = place
                self._note_freed(mget.drop_values())
        for run in self.by_key.values():
            if self.size > _SMALL and run.has_only_gets and run.reply_size:
                self._drop_replies(run)

    def _drop_replies(self, run: Run) -> None:
        self.keeping.size -= run.reply_size
        self._note_freed(run.reply_size)
        run.drop_replies()

    def _note_freed(self, size: int) -> None:
        # The replies of a run that was sent alone were never part of the size.
        self.size = max(self.size - size, 0)

    def _needs_no_claim(self, size: int) -> bool:
        return size <= _FREE or size <= self._cluster.room.largest_unclaimed

    def _may_keep(self, size: int) -> bool:
        """A value that has just come. A slow home can keep it waiting, with all the others."""
        if not self.unanswered or (size <= _FREE and self.size <= _SMALL):
            return True
        return self.size <= _MOST_GATHERED and self._cluster.room.fits(size)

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
                self.keeping.size -= place.size
                place = place.reply()
            elif isinstance(place, Mget):
                place = self._take_values(place, at == 0)
            if not isinstance(place, bytes):
                return None
            self.places[at] = place
        return place if len(place) <= _LARGE else None

    def _take_reply(self, run: Run, total: Total | None) -> bytes | None:
        reply = run.take_reply()
        if reply is None:
            return b"" if self.is_muted and not run.writes and total is None else None
        self.keeping.size -= len(reply)
        if total is None:
            return reply
        before = total.size
        total.take(reply, run.is_in_doubt)
        self.keeping.size += total.size - before
        return b""

    def _value_in(self, run: Run) -> bytes | None:
        got = run.got
        if self.is_muted:
            return b""
        if isinstance(got, tuple):
            return bulk(got[0]) if self._needs_no_claim(len(got[0])) else None
        if got is _ASK_ALONE:
            return None
        if isinstance(got, NotAValue):
            return replies.WRONG_TYPE
        if got is None or (isinstance(got, CacheError) and self._cluster.failed_reads_miss):
            return replies.NIL[run.protocol]
        is_expected = isinstance(got, CacheError)
        return replies.error(failed_read(got)) if is_expected else reply_to_error(got)

    def _take_values(self, mget: Mget, is_next: bool) -> bytes | None:
        """None if its reply is not to be built yet, or its keys are to be read again."""
        parts, size = mget.parts, 0
        for at in range(len(parts)):
            if not isinstance(parts[at], bytes):
                run = parts[at]
                if isinstance(run.got, tuple):
                    size += len(run.got[0])
                    continue
                reply = self._value_in(run) if run.is_get else self._take_reply(run, None)
                if reply is None:
                    reply, mget.is_whole = b"", False
                parts[at] = reply
            size += len(parts[at])
        if self.is_muted:
            return b""
        # A large reply needs room before it is built, or a crowd's would fill the memory.
        has_room = self._needs_no_claim(size) or (
            is_next and size <= self._cluster.largest_reply and self._cluster.room.fits(size)
        )
        return mget.reply() if mget.is_whole and has_room and not self._rereads_mgets else None

    def _write_large(self) -> None:
        """The next reply needs room, or has to be asked for."""
        reply = self.places[0]
        if isinstance(reply, Mget):
            self._read_again(reply)
            return
        if isinstance(reply, Run | InRun):
            run, total = (reply, None) if isinstance(reply, Run) else (reply.run, reply.total)
            reply = self._pack(run) if run.is_get else None
            if reply is None:
                self._ask_alone(run, total)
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
        got = run.got
        if got is _ASK_ALONE:
            return None
        self._note_freed(run.drop_value())
        try:
            return self._cluster.pack_value(got[0])
        except room.NoRoom as lack:
            run.value_size = lack.size
            return None

    def _ask_alone(self, run: Run, total: Total | None) -> None:
        if run.is_get:
            is_pipelined = len(self.places) > 1 or self._outlet.has_backlog()
            self._start_job(partial(Cluster.get_alone, run=run, is_pipelined=is_pipelined))
            return
        is_written_at_once = total is None and run.count_left() == 1
        # Outside a transaction, all but the first reply are small.
        may_pile_up = not is_written_at_once and (run.is_transaction or self.keeping.is_much(0))
        if may_pile_up:
            self._start_job(partial(self.keeping.run_alone, run))
        else:
            self._start_job(partial(Cluster.run_alone, run=run))

    def _read_again(self, mget: Mget) -> None:
        self._rereads_mgets = True
        self._note_freed(mget.drop_values())
        self._start_job(mget.read_again)

    def _start_job(self, job: Job) -> None:
        """Its reply is the next to be written."""
        self.unanswered += 1
        self.has_job = True
        self._cluster.loop.start(_carry_out(job, self._cluster, self._finish_job), report)

    def _finish_job(self, reply: Reply | Run) -> None:
        """Within the job's own turn, so that large replies cannot pile up uncounted."""
        if self._outlet is None:
            # The job may have been given an overdraft since.
            self.keeping.close()
            return
        if isinstance(reply, Run):
            self.keeping.size += reply.reply_size
        else:
            self.places[0] = reply
        self.unanswered -= 1
        self.has_job = False
        self._on_answer(False)

    def _forget(self, written: int) -> None:
        del self.places[:written]
        if not self.places:
            self.size = 0
            if self.by_key:
                self.by_key.clear()
            if self.mget_keys:
                self.mget_keys.clear()
                self._rereads_mgets = False


async def _carry_out(job: Job, cluster: Cluster, finish: Callable[[Reply | Run], None]) -> None:
    try:
        reply = await job(cluster)
    except Exception as error:
        reply = reply_to_error(error)
    finish(reply)
