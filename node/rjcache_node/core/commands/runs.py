# cython: annotation_typing=False
"""Runs: one key's consecutive commands, carried out in one step. This is compiled if it can be.

On the wire a run is a byte of flags, and then its commands as a Redis client would send them. Its
answer is the replies, one after another. A run that is not atomic may stop early, and any may be
left undone if its replies are large. Its sender then asks for the rest, alone.
"""

from rjcache._core.limits import LARGEST_VALUE, largest_run
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.key_state import KeyState, OverTheLimit
from rjcache_node.core.commands.table import BEGIN_WATCH, CHECK_WATCH, look_up
from rjcache_node.core.resp.parser import Parser, ProtocolError
from rjcache_node.core.resp.replies import RunRefused, array_header, bulk_header, error, too_large

# The flags. The replies are to be in RESP3.
RESP3 = 1
# All of it is carried out, or none.
ATOMIC = 2
# A full home may answer OUTCOME_FULL, since the sender can spill the value instead.
MAY_SPILL = 4
# It shares its message with no other. Its first reply may be large, or all if it is atomic.
ALONE = 8

# Bytes of replies for a run that shares its message.
SHARED_REPLIES = 2**14
# A run that is not atomic stops after so many bytes of replies, or seconds.
_ENOUGH_REPLIES, _ENOUGH_TIME = 2**16, 0.005
# Seconds for an atomic run, and of those for its slow commands but the slowest. The node does
# nothing else meanwhile, and must renew its lease. The slowest may have only waited for a core.
_LONGEST_ATOMIC, _LONGEST_SLOW = 0.25, 0.02
MOST_COMMANDS = 2**18
# Bytes that a word takes on the wire besides its own.
_LONGEST_FRAMING = 14
_WATCHING = {command.name: command for command in (BEGIN_WATCH, CHECK_WATCH)}
_UNKNOWN = error("the key's home lacks one of these commands: upgrade it; nothing was changed")
_TOO_LONG = error("one key's commands in a transaction took too long; nothing was changed")
# The header makes C variables of these.
_RESP3, _ATOMIC, _ALONE, _SHARED_REPLIES = RESP3, ATOMIC, ALONE, SHARED_REPLIES
_MOST_COMMANDS = MOST_COMMANDS
_FLAG_BYTES = tuple(flags.to_bytes() for flags in range(2 * ALONE))


# A command's words, or the bytes that they came in.
Sent = Words | bytes


def encode(flags: int, commands: list[Sent]) -> bytes:
    if len(commands) == 1 and isinstance(commands[0], bytes):
        return _FLAG_BYTES[flags] + commands[0]
    parts = [_FLAG_BYTES[flags]]
    for sent in commands:
        if isinstance(sent, bytes):
            parts.append(sent)
            continue
        words = sent
        parts.append(array_header(len(words)))
        for word in words:
            parts.append(bulk_header(len(word)))
            parts.append(word)
            parts.append(b"\r\n")
    return b"".join(parts)


def size_of(commands: list[Sent]) -> int:
    """At least what `encode` would make of them."""
    size = 1
    for sent in commands:
        if isinstance(sent, bytes):
            size += len(sent)
        else:
            size += sum(map(len, sent)) + _LONGEST_FRAMING * (1 + len(sent))
    return size


def parsed(sent: Sent) -> tuple[Command, Words]:
    """For a command that is known to be sound."""
    if isinstance(sent, bytes):
        parser = Parser(LARGEST_VALUE)
        parser.feed(sent)
        sent = parser.take(True) or []
    command = command_for(sent)
    assert command is not None, "a run has a command that is in no table"
    return command, sent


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

    def answer(self, encoded: bytes, may_write: bool) -> bytes | None:
        """Carry out a run as it came, and give its replies. None if it is malformed."""
        commands = self._decode(encoded)
        if commands is None:
            return None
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
        if self._reply_size <= self._room:
            return replies
        key.restore(before)
        if len(replies) > 1 and not flags & _ATOMIC:
            return self.run(commands[: len(replies) - 1], flags, may_write, room)
        if not flags & _ALONE:
            return []
        refusal = error(f"{too_large(room)}; nothing was changed")
        return [refusal] * (len(commands) if flags & _ATOMIC else 1)

    def _run(self, commands: list[Words], flags: int, may_write: bool, room: int) -> list[bytes]:
        replies: list[bytes] = []
        self._reply_size, self._room = 0, room
        is_timed = len(commands) > 1
        began = time = self._now() if is_timed else 0.0
        slow = slowest = 0.0
        for words in commands:
            if flags & _ATOMIC:
                if time - began > _LONGEST_ATOMIC or slow - slowest > _LONGEST_SLOW:
                    raise RunRefused(_TOO_LONG)
            elif time - began > _ENOUGH_TIME or self._reply_size > _ENOUGH_REPLIES:
                break
            command = command_for(words)
            if command is None or not command.takes(len(words)) or command.writes > may_write:
                raise RunRefused(_UNKNOWN)
            self._key.largest_reply = self._room - self._reply_size
            try:
                reply = command.apply(self._key, words)
            except OverTheLimit:
                self._reply_size = self._room + 1
                return [*replies, b""]
            replies.append(reply)
            self._reply_size += len(reply)
            if len(replies) == 1 and not flags & _ATOMIC:
                # Its sender can write only the first reply at once, and may have to keep the rest.
                self._room = min(room, len(reply) + _SHARED_REPLIES)
            if self._reply_size > self._room:
                break
            before, time = time, self._now() if is_timed else 0.0
            if command.is_slow:
                slow, slowest = slow + time - before, max(slowest, time - before)
        return replies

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
