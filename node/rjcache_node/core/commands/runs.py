# cython: annotation_typing=False
"""Runs: one key's consecutive commands, carried out in one step. This is compiled if it can be.

On the wire a run is a byte of flags, and then its commands as a Redis client would send them. Its
answer is the replies, one after another. A run that is not atomic may stop early, and any may be
left undone if its replies are large. Its sender then asks for the rest, alone.
"""

from rjcache._core.limits import LARGEST_VALUE, largest_run
from rjcache._core.sizes import format_size
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.table import BEGIN_WATCH, CHECK_WATCH, look_up
from rjcache_node.core.resp.parser import Parser, ProtocolError
from rjcache_node.core.resp.replies import RunRefused, array_header, bulk_header, error

# The flags. The replies are to be in RESP3.
RESP3 = 1
# All of it is carried out, or none.
ATOMIC = 2
# A full home may answer OUTCOME_FULL, since the sender can spill the value instead.
MAY_SPILL = 4
# It shares its message with no other, so its replies may be large.
ALONE = 8

# Bytes of replies for a run that shares its message.
SHARED_REPLIES = 2**14
# A run that is not atomic stops after so many bytes of replies, or seconds.
_ENOUGH_REPLIES, _ENOUGH_TIME = 2**16, 0.005
# Seconds for an atomic run. The node does nothing else meanwhile, and must renew its lease.
_LONGEST_ATOMIC = 0.25
_MOST_COMMANDS = 2**18
_WATCHING = {command.name: command for command in (BEGIN_WATCH, CHECK_WATCH)}
_MALFORMED = error("the home cannot read this run: upgrade it; nothing was changed")
_TOO_LONG = error(
    f"one key's commands in a transaction may take {_LONGEST_ATOMIC:g} s; nothing was changed"
)
# The header makes C variables of these.
_RESP3, _ATOMIC, _ALONE, _SHARED_REPLIES = RESP3, ATOMIC, ALONE, SHARED_REPLIES
_FLAG_BYTES = tuple(flags.to_bytes() for flags in range(2 * ALONE))


def encode(flags: int, commands: list[Words]) -> bytes:
    parts = [_FLAG_BYTES[flags]]
    for words in commands:
        parts.append(array_header(len(words)))
        for word in words:
            parts.append(bulk_header(len(word)))
            parts.append(word)
            parts.append(b"\r\n")
    return b"".join(parts)


def command_for(words: Words) -> Command | None:
    command = look_up(words)
    return _WATCHING.get(words[0]) if command is None else command


class Runner:
    def __init__(self, key: KeyState) -> None:
        """It works on whichever key is open in `key`."""
        self._key = key
        self._now = key.context.clock.now
        self._largest_reply = min(largest_run(key.context.max_value), LARGEST_VALUE)
        self._parser = Parser(LARGEST_VALUE)

    def answer(self, encoded: bytes, may_write: bool) -> bytes:
        """Carry out a run as it came, and give its replies."""
        commands = self._decode(encoded)
        if commands is None:
            return _MALFORMED
        flags = encoded[0]
        room = self._largest_reply if flags & _ALONE else _SHARED_REPLIES
        return b"".join(self.run(commands, flags, may_write, room))

    def run(self, commands: list[Words], flags: int, may_write: bool, room: int) -> list[bytes]:
        """The replies of those that were carried out. `room` is how many bytes they may take."""
        key = self._key
        if key.protocol != (3 if flags & _RESP3 else 2):
            key.speak(3 if flags & _RESP3 else 2)
        before = key.snapshot()
        try:
            replies = self._run(commands, flags, may_write, room)
        except RunRefused as refused:
            key.restore(before)
            return [refused.reply] * len(commands)
        if self._reply_size <= room:
            return replies
        key.restore(before)
        if len(replies) > 1 and not flags & _ATOMIC:
            return self.run(commands[: len(replies) - 1], flags, may_write, room)
        if not flags & _ALONE:
            return []
        limit = f"the reply is over the limit of {format_size(room)}: ask for less"
        return [error(f"{limit}; nothing was changed")] * (len(commands) if flags & _ATOMIC else 1)

    def _run(self, commands: list[Words], flags: int, may_write: bool, room: int) -> list[bytes]:
        replies: list[bytes] = []
        self._reply_size = 0
        began = self._now() if len(commands) > 1 else 0.0
        for words in commands:
            if replies and self._has_done_enough(flags, self._now() - began):
                break
            command = command_for(words)
            if command is None or not command.takes(len(words)) or command.writes > may_write:
                raise RunRefused(_MALFORMED)
            reply = command.apply(self._key, words)
            replies.append(reply)
            self._reply_size += len(reply)
            if self._reply_size > room:
                break
        return replies

    def _has_done_enough(self, flags: int, seconds: float) -> bool:
        if not flags & _ATOMIC:
            return seconds > _ENOUGH_TIME or self._reply_size > _ENOUGH_REPLIES
        if seconds > _LONGEST_ATOMIC:
            raise RunRefused(_TOO_LONG)
        return False

    def _decode(self, encoded: bytes) -> list[Words] | None:
        parser = self._parser
        commands: list[Words] = []
        parser.feed(encoded[1:])
        try:
            while (words := parser.take(True)) and len(commands) < _MOST_COMMANDS:
                commands.append(words)
            if commands and words is None and not parser.buffered():
                return commands
        except ProtocolError:
            pass
        self._parser = Parser(LARGEST_VALUE)
        return None
