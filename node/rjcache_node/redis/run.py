# cython: annotation_typing=False
"""One key's consecutive commands from one connection, and their replies. Compiled if it can be."""

import logging
from collections.abc import Callable
from typing import Any

from rjcache._core.routing.network import NodeTooOld
from rjcache._errors import CacheError, Unavailable
from rjcache_node.core.commands import runs
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.resp import replies

log = logging.getLogger("rjcache.node")

_GET = COMMANDS[b"GET"]
# The header makes C variables of these.
_RESP3, _ATOMIC, _MAY_SPILL = runs.RESP3, runs.ATOMIC, runs.MAY_SPILL
_BROKEN = replies.error("the node failed, and the command may or may not have been applied")


class Run:
    def __init__(self, key: bytes, protocol: int, is_transaction: bool) -> None:
        self.key = key
        self.protocol = protocol
        self.is_transaction = is_transaction
        # Those that have no reply yet, and the words of each.
        self.commands: list[Command] = []
        self.words: list[Words] = []
        self.writes = self.needs_runs = False
        # It takes no further command.
        self.has_started = False
        # Called once, when the cluster has answered, even if some commands are left.
        self.on_answer: Callable[[Run], None] | None = None
        self.replies: list[Any] = []
        self._taken = 0
        # Of the replies that have not been taken.
        self.reply_size = 0
        # The error of a read that found no home, and whether a write may have been applied unseen.
        self.failure: bytes | None = None
        self.is_in_doubt = False
        # GETs alone are sent as a get, which can be shared, lent, and made again for lack of room.
        self.is_get = not is_transaction
        # For a get: a `Got` or an exception, and the size of a value that had to be dropped.
        self.got: Any = None
        self.value_size = 0

    def add(self, command: Command, words: Words) -> None:
        self.commands.append(command)
        self.words.append(words)
        self.writes = self.writes or command.writes
        self.needs_runs = self.needs_runs or command.needs_runs
        self.is_get = self.is_get and command is _GET

    def copy(self) -> "Run":
        """With the commands that are left."""
        copy = Run(self.key, self.protocol, self.is_transaction)
        for command, words in zip(self.commands, self.words, strict=True):
            copy.add(command, words)
        return copy

    def is_atomic(self) -> bool:
        return self.is_transaction and len(self.commands) > 1

    def may_be_split(self) -> bool:
        """Whether its commands may as well go one by one, as operations."""
        return not (self.needs_runs or self.is_atomic())

    def flags(self) -> int:
        kind = _ATOMIC if self.is_atomic() else _MAY_SPILL if self.may_be_split() else 0
        return kind | _RESP3 if self.protocol == 3 else kind

    def answer(self, some: list[bytes]) -> None:
        """The replies of its next commands."""
        for reply in some:
            self.replies.append(reply)
            self.reply_size += len(reply)
        del self.commands[: len(some)], self.words[: len(some)]

    def answer_as_sent(self, joined: bytes) -> None:
        if joined:
            self.answer([joined] if len(self.commands) == 1 else replies.split(joined))

    def fail(self, error: Exception, absent: KeyState | None, count: int) -> None:
        """So many commands. Given an absent key, plain reads that found no home answer for that."""
        is_unreachable = isinstance(error, Unavailable)
        self.is_in_doubt = self.is_in_doubt or getattr(error, "maybe_applied", True)
        of_a_write = reply_to_error(error)
        of_a_read = replies.error(failed_read(error)) if is_unreachable else of_a_write
        failures = []
        for command, words in zip(self.commands[:count], self.words, strict=False):
            if command.writes:
                failures.append(of_a_write)
            elif absent and is_unreachable and not (self.is_transaction or command.needs_runs):
                absent.speak(self.protocol)
                failures.append(command.apply(absent, words))
            else:
                failures.append(of_a_read)
                self.failure = of_a_read
        self.answer(failures)

    def take_value(self, got: Any) -> None:
        self.got = got
        self.notify()

    def notify(self) -> None:
        on_answer, self.on_answer = self.on_answer, None
        if on_answer is not None:
            on_answer(self)

    def take_reply(self) -> bytes | None:
        """The next, or None if its command is still to be carried out."""
        if self._taken == len(self.replies):
            return None
        reply: bytes = self.replies[self._taken]
        self.replies[self._taken] = None
        self._taken += 1
        self.reply_size -= len(reply)
        return reply


def failed_read(error: Exception) -> str:
    return f"{error}; the key could not be read"


def reply_to_error(error: BaseException) -> bytes:
    if isinstance(error, replies.Refusal):
        return error.reply
    if isinstance(error, NodeTooOld):
        # It fails a whole merged group, some of which a new ring may have sent elsewhere.
        return replies.error(f"{error}; a write may or may not have been applied")
    if isinstance(error, CacheError):
        return replies.error(str(error))
    log.error("a Redis command failed", exc_info=error)
    return _BROKEN
