# cython: annotation_typing=False
"""One key's consecutive commands from one connection, and their replies. Compiled if it can be."""

import logging
from typing import Any

from rjcache._core.routing.network import NodeTooOld
from rjcache._errors import CacheError, Unavailable
from rjcache_node.core.commands import runs
from rjcache_node.core.commands.arguments import Words, option
from rjcache_node.core.commands.command import Command, Scope
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.runs import encode
from rjcache_node.core.commands.table import CHECK_WATCH, COMMANDS
from rjcache_node.core.resp import replies
from rjcache_node.sharing.gets import ASK_ALONE

log = logging.getLogger("rjcache.node")

_GET, _SET, _SCRIPT = COMMANDS[b"GET"], COMMANDS[b"SET"], Scope.SCRIPT
# The header makes C variables of these.
_RESP3, _ATOMIC, _MAY_SPILL = runs.RESP3, runs.ATOMIC, runs.MAY_SPILL
_BROKEN = replies.error("the node failed, and the command may or may not have been applied")


class Listener:
    def hear(self, run: "Run") -> None:
        """The cluster has answered, though some of the run's commands may be left."""
        raise NotImplementedError


class Run:
    def __init__(self, key: bytes, protocol: int, is_transaction: bool) -> None:
        self.key = key
        self.protocol = protocol
        self.is_transaction = is_transaction
        # Each command as it was sent, then its reply in its place, and last None once it is taken.
        self._items: list[Any] = []
        self._taken = self._answered = 0
        # Of the replies that have not been taken.
        self.reply_size = 0
        self.writes = self.needs_runs = False
        # Bytes of the scripts that it carries, which its caller need not have sent.
        self.script_size = 0
        self.has_only_gets = not is_transaction
        # Its replies may have values, which cannot be dropped and read again as a get's can.
        self.keeps_values = False
        # Its key's, if that is known already.
        self.cell = -1
        # It takes no further command.
        self.has_started = False
        self.listener: Listener | None = None
        # One of its writes failed, and may have been applied all the same.
        self.is_in_doubt = False
        # Its GETs have become one get, which can be shared, lent, and made again for lack of room.
        self.is_get = False
        # For that: a `Got` or an exception, and the size of a value that had to be dropped.
        self.got: Any = None
        self.value_size = 0

    def add(self, command: Command, sent: runs.Sent) -> None:
        self.keeps_values = self.keeps_values or self.would_keep_values(command, sent)
        self._items.append(sent)
        self.writes = self.writes or command.writes
        self.needs_runs = self.needs_runs or command.needs_runs
        self.has_only_gets = self.has_only_gets and command is _GET
        if command.scope is _SCRIPT:
            self.script_size += len(sent[1])  # type: ignore[arg-type]

    def would_keep_values(self, command: Command, sent: runs.Sent) -> bool:
        """Whether adding this command would set `keeps_values`."""
        if self.has_only_gets and (command is _GET or self._items):
            return command is not _GET
        if command is _SET and isinstance(sent, list) and len(sent) > 3:
            return b"GET" in map(option, sent[3:])
        return command.returns_value

    def count_left(self) -> int:
        return len(self._items) - self._answered

    def left(self) -> list[Any]:
        """The commands that have no reply yet, as they were sent."""
        return self._items[self._answered :] if self._answered else self._items

    def next_command(self) -> tuple[Command, Words]:
        return runs.parsed(self._items[self._answered])

    def copy(self) -> "Run":
        """With the commands that are left."""
        copy = Run(self.key, self.protocol, self.is_transaction)
        for sent in self.left():
            copy.add(*runs.parsed(sent))
        return copy

    def is_atomic(self) -> bool:
        return self.is_transaction and self.count_left() > 1

    def may_be_split(self) -> bool:
        """Whether its commands may as well go one by one, as operations."""
        return not (self.needs_runs or self.is_atomic())

    def flags(self) -> int:
        kind = _ATOMIC if self.is_atomic() else _MAY_SPILL if self.may_be_split() else 0
        return kind | _RESP3 if self.protocol == 3 else kind

    def encoded(self, more_flags: int) -> bytes:
        return encode(self.flags() | more_flags, self.left())

    def answer(self, reply: bytes) -> None:
        """Its next command."""
        self._items[self._answered] = reply
        self._answered += 1
        self.reply_size += len(reply)

    def answer_as_sent(self, joined: bytes) -> None:
        if joined and self.count_left() == 1:
            self.answer(joined)
        else:
            for reply in replies.split(joined):
                self.answer(reply)

    def fail(self, error: Exception, absent: KeyState | None, count: int) -> None:
        """So many commands. Given an absent key, plain reads that found no home answer for that."""
        is_unreachable = isinstance(error, Unavailable)
        is_refusal = isinstance(error, replies.Refusal)
        self.is_in_doubt = self.is_in_doubt or getattr(error, "maybe_applied", not is_refusal)
        of_a_write = reply_to_error(error)
        of_a_read = replies.error(failed_read(error)) if is_unreachable else of_a_write
        for _ in range(count):
            command, words = self.next_command()
            # The check of a watch answers for its whole transaction.
            if command.writes or (command is CHECK_WATCH and self.writes):
                self.answer(of_a_write)
            elif absent and is_unreachable and not (self.is_transaction or command.needs_runs):
                absent.speak(self.protocol)
                self.answer(command.apply(absent, words))
            else:
                self.answer(of_a_read)

    def take_value(self, got: Any) -> None:
        self.got = got
        self.notify()

    def drop_value(self) -> int:
        """If it is a get that has one, which is then made again. Returns the value's size."""
        if not isinstance(self.got, tuple):
            return 0
        size, self.got = len(self.got[0]), ASK_ALONE
        return size

    def drop_replies(self) -> None:
        """For a run of only GETs, which becomes a get that is still to be made."""
        self._items, self._taken, self._answered, self.reply_size = [], 0, 0, 0
        self.is_get, self.got = True, ASK_ALONE

    def notify(self) -> None:
        listener, self.listener = self.listener, None
        if listener is not None:
            listener.hear(self)

    def take_reply(self) -> bytes | None:
        """The next, or None if its command is still to be carried out."""
        if self._taken == self._answered:
            return None
        reply: bytes = self._items[self._taken]
        self._items[self._taken] = None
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
