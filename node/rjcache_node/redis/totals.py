# cython: annotation_typing=False
"""One reply, made of those that several keys gave. This is compiled where there is a compiler."""

from rjcache._core.routing.tally import Tally
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.command import Command
from rjcache_node.core.resp import replies

_ONE = replies.ONE
(_ERROR,) = b"-"


class Total:
    """For DEL, EXISTS and MSET. It also keeps the one reply that WATCH and EXEC must look at."""

    def __init__(self, command: Command) -> None:
        self._command = command
        self._answered = self._ones = 0
        self._failures: Tally | None = None
        self.last = b""

    def take(self, reply: bytes, is_in_doubt: bool) -> None:
        self.last = reply
        if reply[0] != _ERROR:
            self._answered += 1
            self._ones += reply == _ONE
            return
        self._failures = self._failures or Tally()
        cause = reply.partition(b" ")[2].rstrip().decode(errors="surrogateescape")
        self._failures.add([Unavailable(cause, maybe_applied=is_in_doubt)])

    def reply(self) -> bytes:
        tally = self._failures
        if tally is None or tally.worst is None:
            return self.last if self.last == replies.OK else replies.integer(self._ones)
        if not self._command.writes:
            return replies.error(str(tally.worst[1]))
        tally.add([pb.Result()] * self._answered)
        return replies.error(tally.describe("one", str(tally.worst[1])))
