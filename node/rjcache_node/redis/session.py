"""What one connection has chosen and proved so far."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from rjcache._core.keys import prefix_for, qualify
from rjcache._core.limits import MAX_KEY
from rjcache._daemon.guard import Guard
from rjcache._errors import KeyTooLarge
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.node import Node
from rjcache_node.core.resp import replies

# By database.
NAMESPACES = [b"", *(b"%d" % number for number in range(1, 16))]


class Host(NamedTuple):
    """The node, as commands about the connection and the server see it."""

    node: Node
    guard: Guard
    largest_reply: int
    # The text of each section of INFO, by its name in capitals.
    describe: Callable[[], Mapping[bytes, Callable[[], str]]]


class Watch(NamedTuple):
    key: bytes
    # The key's watch token, or None if WATCH failed, so that EXEC must too.
    token: bytes | None


class Session:
    def __init__(self, host: Host, id: int) -> None:
        self.host = host
        self.id = id
        self.name = b""
        self.is_trusted = not host.guard.tokens
        self.wrong_tokens = 0
        self.has_quit = False
        # From MULTI until EXEC, the commands that wait. None otherwise.
        self.queued: list[tuple[Command, Words]] | None = None
        # Why EXEC will run none of them, or "".
        self.doom = ""
        self.watch: Watch | None = None
        self.select(0)
        self.speak(2)

    def select(self, database: int) -> None:
        self.namespace = NAMESPACES[database]
        self.prefix = prefix_for(self.namespace)

    def speak(self, protocol: int) -> None:
        self.protocol, self.nil = protocol, replies.NIL[protocol]

    def doom_transaction(self, cause: str) -> None:
        if self.queued is not None:
            self.queued.clear()
            self.doom = self.doom or cause

    def key(self, given: bytes) -> bytes:
        return self.prefix + given if 0 < len(given) <= MAX_KEY else qualified(self.prefix, given)

    def apply_here(self, command: Command, words: Words) -> bytes:
        """Carry out a command that has a function, and no key."""
        nothing = KeyState(self.host.node.home.context)
        nothing.speak(self.protocol)
        return command.apply(nothing, words)

    def refuse(self, what: str, cause: str, kind: str = "ERR") -> replies.Refusal:
        """For something that Redis would do. `what` is how the log and `rjcache status` name it."""
        return self.host.node.refusals.note(what, replies.Refusal(cause, kind))


def qualified(prefix: bytes, given: bytes) -> bytes:
    try:
        return qualify(prefix, given)
    except (ValueError, KeyTooLarge) as error:
        raise replies.Refusal(str(error)) from None
