"""What one connection has chosen and proved so far."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from rjcache._core.keys import prefix_for, qualify
from rjcache._daemon.guard import Guard
from rjcache._errors import KeyTooLarge
from rjcache_node.redis import replies

# By database.
NAMESPACES = [b"", *(b"%d" % number for number in range(1, 16))]

Arguments = list[bytes]


class Host(NamedTuple):
    """The node, as commands about the connection and the server see it."""

    guard: Guard
    # The text of each section of INFO, by its name in capitals.
    describe: Callable[[], Mapping[bytes, str]]


class Session:
    def __init__(self, host: Host, id: int) -> None:
        self.host = host
        self.id = id
        self.name = b""
        self.is_trusted = not host.guard.tokens
        self.wrong_tokens = 0
        self.has_quit = False
        # From MULTI until EXEC, the commands that wait. None otherwise.
        self.queued: deque[Arguments] | None = None
        # Why EXEC will run none of them, or "".
        self.doom = ""
        # From EXEC on, those that have yet to start.
        self.released: deque[Arguments] = deque()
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
        return qualified(self.prefix, given)


def qualified(prefix: bytes, given: bytes) -> bytes:
    try:
        return qualify(prefix, given)
    except (ValueError, KeyTooLarge) as error:
        raise replies.Refusal(str(error)) from None
