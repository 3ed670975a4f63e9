# cython: annotation_typing=False
"""Redis commands on the fast path. This is compiled where there is a compiler.

Each method gives None, with nothing changed, for what it leaves to the general path.
"""

from rjcache._core import limits
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands import runs
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.context import Context
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.runs import Runner
from rjcache_node.core.fast_path.interface import FastPath, TooLargeToLoad

# The header makes C variables of these.
_MAY_SPILL, _BATCH_BYTES = runs.MAY_SPILL, limits.BATCH_BYTES
_NOT_RUN = limits.ABSENT
# Seconds of work, after which a request's other runs are not carried out.
_LONGEST_TURN = 0.005


class FastRuns:
    def __init__(self, fast_path: FastPath, context: Context) -> None:
        self._open, self._commit = fast_path.open, fast_path.commit
        self._now = context.clock.now
        self._key = KeyState(context, fast_path.load)
        self._runner = Runner(self._key)
        fast_path.on_runs = self._answer

    def apply(
        self, name: bytes, command: Command, words: Words, protocol: int, room: int, now: float
    ) -> bytes | None:
        """One command from a caller of this node. `room` is how many bytes its reply may take."""
        key = self._key
        if not self._open(key, name, command.writes, now):
            return None
        if key.protocol != protocol:
            key.speak(protocol)
        try:
            reply = command.apply(key, words)
            return reply if len(reply) <= room and self._commit(key, True) else None
        except TooLargeToLoad:
            return None

    def run(
        self, name: bytes, commands: list[Words], flags: int, may_write: bool, room: int, now: float
    ) -> list[bytes] | None:
        """As `Runner.run`, for a caller of this node."""
        if not self._open(self._key, name, may_write, now):
            return None
        try:
            replies = self._runner.run(commands, flags, may_write, room)
            return replies if self._commit(self._key, flags & _MAY_SPILL != 0) else None
        except TooLargeToLoad:
            return None

    def _answer(
        self, id: int, names: list[bytes], encoded: list[bytes], may_write: bool, now: float
    ) -> bytes:
        """Another node's request. Unlike a put's, its keys do not all go the same way."""
        answers, marks = self._answer_each(names, encoded, may_write, now)
        return pb.Reply(id=id, values=answers, encodings=marks).SerializeToString()

    def _answer_each(
        self, names: list[bytes], encoded: list[bytes], may_write: bool, now: float
    ) -> tuple[list[bytes], bytes]:
        answers, marks = [b""] * len(names), bytearray(len(names))
        size, has_time = 0, True
        for at in range(len(names)):
            answer = None
            if has_time and size <= _BATCH_BYTES:
                answer = self._answer_one(names[at], encoded[at], may_write, now)
                has_time = self._now() < now + _LONGEST_TURN
            if answer is None:
                marks[at] = _NOT_RUN
            else:
                answers[at] = answer
                size += len(answer)
        return answers, bytes(marks)

    def _answer_one(self, name: bytes, encoded: bytes, may_write: bool, now: float) -> bytes | None:
        if not (encoded and self._open(self._key, name, may_write, now)):
            return None
        try:
            replies = self._runner.answer(encoded, may_write)
            return replies if self._commit(self._key, encoded[0] & _MAY_SPILL != 0) else None
        except TooLargeToLoad:
            return None
