# cython: annotation_typing=False
"""The fast path's reply to writes, while it waits for their replicas. Compiled if it can be."""

from collections.abc import Callable

from rjcache._core.limits import ABSENT
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.replication.unconfirmed import Hold, Unconfirmed

# Bytes that one takes besides its reply and its keys, and that a key takes besides its own.
_OVERHEAD, _KEY_OVERHEAD = 256, 128


class HeldReply(Hold):
    def __init__(
        self, unconfirmed: Unconfirmed, reply: bytes, send: Callable[[bytes], None]
    ) -> None:
        self._unconfirmed = unconfirmed
        self._reply = reply
        self._send = send

    def hold_for(self, keys: list[bytes]) -> None:
        shipments = self._unconfirmed.awaited_by_all(keys)
        self._size = _OVERHEAD + len(self._reply) + _KEY_OVERHEAD * len(keys)
        self._unconfirmed.held_bytes += self._size
        self.begin(shipments)

    def end(self) -> None:
        self._unconfirmed.held_bytes -= self._size
        doubts = self.doubts()
        self._send(self._in_full(doubts) if doubts else self._reply)

    def _in_full(self, doubts: list[int]) -> bytes:
        """A bare reply cannot say that a write is in doubt."""
        bare = pb.Reply.FromString(self._reply)
        reply = pb.Reply(id=bare.id)
        for at in range(len(self.shipments)):
            if bare.stored:
                reply.results.add()
            elif bare.encodings[at] == ABSENT:
                reply.results.add(outcome=pb.OUTCOME_NOT_HOME)
            else:
                reply.results.add(value=bare.values[at])
        for at in doubts:
            if reply.results[at].outcome == pb.OUTCOME_DONE:
                reply.results[at].CopyFrom(pb.Result(outcome=pb.OUTCOME_IN_DOUBT))
                self._unconfirmed.writes_in_doubt += 1
        return reply.SerializeToString()
