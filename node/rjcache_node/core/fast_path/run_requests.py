"""Another node's request of many runs, from its bytes to its reply's. This is compiled.

Unlike a put's keys, its runs do not all go the same way. The reply marks each that was not carried
out, and the sender takes that one to the general path.
"""

from typing import TYPE_CHECKING

import cython
from cython import bint, double, size_t, uchar, ulonglong
from cython.cimports.rjcache_node.core.commands.command import Command
from cython.cimports.rjcache_node.core.fast_path.common import HERE, CommonCommands
from cython.cimports.rjcache_node.core.fast_path.compiled import CompiledFastPath
from cython.cimports.rjcache_node.core.fast_path.plain_messages import (
    VALUE_HEADER,
    Span,
    bare_reply,
    write_value_header,
)
from cython.cimports.rjcache_node.core.fast_path.resp import OUTPUT_SPACE, put
from cython.cimports.rjcache_node.core.fast_path.runs import FastRuns

from rjcache._core import limits
from rjcache_node.core.commands import runs

_NOT_RUN = cython.declare(uchar, limits.ABSENT)
_RESP3 = cython.declare(uchar, runs.RESP3)
_ATOMIC = cython.declare(uchar, runs.ATOMIC)
_ALONE = cython.declare(uchar, runs.ALONE)
_SHARED_REPLIES = cython.declare(size_t, runs.SHARED_REPLIES)
# Seconds of work, after which only the commonest commands are carried out.
_LONGEST_TURN = cython.declare(double, 0.005)


@cython.final
@cython.cclass
class RunRequests:
    if TYPE_CHECKING:
        _keys: list[Span]
        _runs: list[Span]
        _marks: list[int]

    def __init__(self, fast_path: CompiledFastPath, fast_runs: FastRuns) -> None:
        self._fast_path = fast_path
        self._fast_runs = fast_runs
        self._common = CommonCommands(fast_path)

    def reply(self, may_write: bint, now: double, framed: bint) -> bytes:
        """To the request that the fast path has just read."""
        request = cython.address(self._fast_path._request)
        output = cython.address(self._common.output)
        id_: ulonglong = request.id
        count: size_t = request.key_count
        at: size_t
        self._fast_path._prefetch()
        # Set aside, since each run overwrites the request's first key.
        for at in range(count):
            self._keys[at] = Span(data=request.items[at].key.data, size=request.items[at].key.size)
            self._runs[at] = request.items[at].value
        output.size, self._has_time = 0, True
        for at in range(count):
            start: size_t = output.size
            output.size += VALUE_HEADER
            # Each of the two ways of answering may take a share, and the first may overshoot.
            has_room: bint = start + 3 * _SHARED_REPLIES + count * VALUE_HEADER < OUTPUT_SPACE
            is_run: bint = has_room and self._answer(self._keys[at], self._runs[at], may_write, now)
            self._marks[at] = 0 if is_run else _NOT_RUN
            write_value_header(output.data + start, output.size - start - VALUE_HEADER)
        marks: Span = Span(data=cython.address(self._marks[0]), size=count)
        values: Span = Span(data=cython.address(output.data[0]), size=output.size)
        reply: bytes = bare_reply(id_, marks, values, framed)
        return reply

    @cython.cfunc
    def _answer(self, key: Span, run: Span, may_write: bint, now: double) -> bint:
        if not run.size or run.data[0] & _ALONE:
            return False
        done: size_t = self._answer_common(key, run, may_write, now)
        # A value that is large or lent is better read by a get, which its sender then makes.
        if done < run.size and self._has_time and not self._was_a_get:
            rest = run.data[:1] + run.data[done : run.size]
            replies: bytes | None = self._fast_runs.answer(
                key.data[: key.size], rest, may_write, now
            )
            self._has_time = self._fast_path._now() < now + _LONGEST_TURN
            if replies is not None:
                put(cython.address(self._common.output), replies, len(replies))
                return True
        return done > 1

    @cython.cfunc
    def _answer_common(self, key: Span, run: Span, may_write: bint, now: double) -> size_t:
        """Carry out the common commands that it begins with, and say where they end."""
        common: CommonCommands = self._common
        flags: uchar = run.data[0]
        enough: size_t = common.output.size + _SHARED_REPLIES
        at: size_t = 1
        self._was_a_get = False
        # Each of these commits by itself, so a later one that is not common would tear the run.
        while at < run.size and not flags & _ATOMIC and common.output.size < enough:
            command: Command | None = common.recognise(Span(data=run.data + at, size=run.size - at))
            if command is None or command.writes > may_write or common.is_mget():
                break
            self._fast_path._begin_with(key)
            if common.locate(now) != HERE or not common.apply(3 if flags & _RESP3 else 2, now):
                self._was_a_get = (
                    at == 1 and common.scanned.size + 1 == run.size and common.is_get()
                )
                break
            at += common.scanned.size
        return at
