"""One request's keys at their home: most are decided at once, and the rest after a wait."""

from collections.abc import Sequence

from rjcache._core.limits import BATCH_BYTES
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.gate import Gate, Need
from rjcache_node.core.keys.home import NOT_HOME
from rjcache_node.core.keys.replica_reads import ReplicaReads
from rjcache_node.core.replication.unconfirmed import Shipment, Unconfirmed
from rjcache_node.core.state.calls import DEFERRED
from rjcache_node.core.store.entry import Pointer

_NO_ARGUMENTS = pb.Write()
# Seconds of work, after which a request's other keys are deferred. One can take milliseconds.
_LONGEST_TURN = 0.025


class Batch:
    __slots__ = (
        "_unconfirmed",
        "awaited",
        "holder_answers",
        "keys",
        "needs",
        "op",
        "reply_bytes",
        "results",
        "slow_peers",
        "writes",
    )

    def __init__(
        self,
        op: int,
        keys: Sequence[bytes],
        writes: Sequence[pb.Write],
        unconfirmed: Unconfirmed | None,
    ) -> None:
        self._unconfirmed = unconfirmed
        self.op = op
        self.keys = keys
        self.writes = writes or [_NO_ARGUMENTS] * len(keys)
        # A key that is never decided keeps this result, and its router sends it again.
        self.results = [NOT_HOME] * len(keys)
        # By index: what each undecided key waits for.
        self.needs: dict[int, Need] = {}
        # By index: what a replica must confirm before a decided key's result is sent.
        self.awaited: dict[int, Shipment] = {}
        self.holder_answers: dict[Pointer, pb.Result] = {}
        # By incarnation: peers that were slow and will be asked last, and the time they have had.
        self.slow_peers: dict[int, float] = {}
        self.reply_bytes = 0

    def decide(
        self, gate: Gate | ReplicaReads, indexes: Sequence[int], now: float, clock: Clock
    ) -> None:
        op, keys, writes, answers = self.op, self.keys, self.writes, self.holder_answers
        old_needs, self.needs = self.needs, {}
        turn_ends, is_late = now + _LONGEST_TURN, False
        for index in indexes:
            if self.reply_bytes > BATCH_BYTES or is_late:
                self.results[index] = DEFERRED
                continue
            result = gate.apply(op, keys[index], writes[index], answers, now)
            if isinstance(result, pb.Result):
                self.results[index] = result
                self.reply_bytes += len(result.value)
                self._note_awaited(index)
            else:
                self.needs[index] = result
            is_late = clock.now() > turn_ends
        # Drop the holders' values that have been used, so that a long batch does not keep them all.
        for index, need in old_needs.items():
            if isinstance(need, Pointer) and index not in self.needs:
                answers.pop(need, None)

    def _note_awaited(self, index: int) -> None:
        unconfirmed = self._unconfirmed
        if (
            not (unconfirmed and unconfirmed.is_on)
            or self.results[index].outcome >= pb.OUTCOME_FULL
        ):
            return
        if shipment := unconfirmed.awaited_by(self.keys[index]):
            self.awaited[index] = shipment
