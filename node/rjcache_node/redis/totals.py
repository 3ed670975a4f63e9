# cython: annotation_typing=False
"""One reply, made of those that several keys gave. This is compiled where there is a compiler."""

from rjcache._core.routing.tally import Tally
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import too_large

_ONE = replies.ONE
(_ERROR,) = b"-"
_MGET = COMMANDS[b"MGET"]


class Total:
    """For a command on several keys. It also keeps the one reply that WATCH and EXEC look at."""

    def __init__(self, command: Command, largest: int = 0, nil: bytes = b"") -> None:
        """For an MGET, `largest` is the limit in bytes on its reply, and `nil` spells a miss."""
        self._command = command
        self._largest, self._nil = largest, nil
        self._answered = self._ones = 0
        self._failures: Tally | None = None
        self.last = b""
        # An MGET's, so far.
        self._values: list[bytes] = []
        self.size = 0

    def take(self, reply: bytes, is_in_doubt: bool) -> None:
        if self._command is _MGET and reply == replies.WRONG_TYPE:
            reply = self._nil
        if self._command is _MGET and self.size + len(reply) > self._largest:
            reply = replies.error(too_large(self._largest))
        self.last = reply
        if reply[0] == _ERROR:
            self._failures = self._failures or Tally()
            cause = reply.partition(b" ")[2].rstrip().decode(errors="surrogateescape")
            self._failures.add([Unavailable(cause, maybe_applied=is_in_doubt)])
            return
        self._answered += 1
        self._ones += reply == _ONE
        if self._command is _MGET:
            self._values.append(reply)
            self.size += len(reply)

    def reply(self) -> bytes:
        tally = self._failures
        if tally is None or tally.worst is None:
            if self._command is _MGET:
                return replies.array(self._values)
            return self.last if self.last == replies.OK else replies.integer(self._ones)
        # A client would take an error within an array for a value, so it stands for the whole.
        if not self._command.writes:
            return replies.error(str(tally.worst[1]))
        tally.add([pb.Result()] * self._answered)
        return replies.error(tally.describe("one", str(tally.worst[1])))
