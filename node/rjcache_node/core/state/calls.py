"""A request that a node is serving, and the types of the functions that serve one."""

from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from rjcache._core.cluster.ring import Ring
from rjcache._core.limits import BATCH_BYTES, MAX_BATCH_KEYS
from rjcache._core.operations import OPERATIONS, RUNS
from rjcache._core.routing.delivery import plain_writes
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.state.node_state import NodeState

Later = Coroutine[Any, Any, pb.Reply]
# Most requests are answered at once. Only those that must wait cost a coroutine.
Response = pb.Reply | Later

DEFERRED = pb.Result(outcome=pb.OUTCOME_DEFERRED)
# A node waits for at most this share of the caller's timeout, and at most these seconds. The rest
# of the timeout is for the caller to hear that nothing was applied.
_SHARE_OF_TIMEOUT = 0.8
_LONGEST_WAIT = 30.0


class NoAnswer(Exception):
    """A write is in doubt, and its caller would take any reply to mean something else."""


def longest_wait(request: pb.Request) -> float:
    timeout = request.timeout
    return min(timeout * _SHARE_OF_TIMEOUT, _LONGEST_WAIT) if timeout > 0 else 0


class Call:
    __slots__ = ("_clock", "_state", "is_bare", "keys", "now", "op", "request", "writes")

    def __init__(self, clock: Clock, state: NodeState, request: pb.Request) -> None:
        self._clock = clock
        self._state = state
        self.request = request
        operation = OPERATIONS[request.op]
        self.op: int = operation.short_for or request.op
        self.is_bare = operation.has_bare_reply
        self.keys = request.keys[:]
        self.writes = request.writes[:]
        if request.op == pb.OP_PUT_PLAIN:
            self.writes += _writes_from_columns(request)
        elif request.op in RUNS and len(request.values) <= MAX_BATCH_KEYS:
            self.writes += [pb.Write(value=run) for run in request.values]
        # When the request came, or when its last wait in `once` ended.
        self.now = clock.now()

    @property
    def ring(self) -> Ring:
        assert self._state.ring is not None, "no request is admitted without a ring"
        return self._state.ring

    @property
    def deadline(self) -> float:
        return self.now + longest_wait(self.request)

    async def once(
        self, is_ready: Callable[[], bool], serve: Callable[["Call"], Response]
    ) -> pb.Reply:
        """Wait for a change of ring to make `is_ready` true, then serve. Refuse at the deadline."""
        deadline = self.deadline
        while not is_ready():
            if (wait := deadline - self._clock.now()) <= 0:
                return self.refuse(pb.STATUS_NOT_READY, "a change of ring is under way")
            await self._state.changed.wait(wait)
        came, self.now = self.now, self._clock.now()
        self.request.timeout = max(self.request.timeout - (self.now - came), 0)
        reply = serve(self)
        return reply if isinstance(reply, pb.Reply) else await reply

    def answer(self, results: Sequence[pb.Result] | None = None) -> pb.Reply:
        """A reply, with this node's ring and load table if the caller's are out of date."""
        request, state, ring = self.request, self._state, self._state.ring
        reply = pb.Reply(id=request.id, results=results)
        if ring is None:
            return reply
        if request.cluster != ring.id.cluster:
            # A caller of another cluster gets this ring only if it asked for any node, or for this
            # very one while its fence is open. Otherwise a node that took over an address would
            # draw the old node's callers into an unrelated cluster.
            is_ours = request.member == state.me.incarnation
            if request.member and not (is_ours and state.fence.is_open(self._clock.now())):
                return reply
        if request.cluster != ring.id.cluster or request.epoch < state.epoch:
            reply.view.ring = ring.encoded
            reply.view.cluster_name = state.session.registry.cluster
        if request.loads != state.loads.version:
            reply.view.loads.CopyFrom(state.loads.message)
        return reply

    def answer_each(self, result_at: Callable[[int], pb.Result]) -> pb.Reply:
        """A reply with `result_at(index)` for each key. Once it is full, the rest are deferred."""
        results, size = [], 0
        for index in range(len(self.keys)):
            result = result_at(index) if size <= BATCH_BYTES else DEFERRED
            size += len(result.value)
            results.append(result)
        return self.answer(results)

    def refuse(self, status: pb.Status.ValueType, error: str) -> pb.Reply:
        reply = self.answer()
        reply.status, reply.error = status, error
        return reply

    def refuse_as_fenced(self) -> pb.Reply:
        return self.refuse(pb.STATUS_FENCED, "it cannot confirm that it is a member")


Serve = Callable[[Call], Response]
# By `Op`. Each part of the node offers its own.
Handlers = dict[int, Serve]


def _writes_from_columns(request: pb.Request) -> list[pb.Write]:
    """A plain put's writes. Empty if its columns are malformed, so that validation refuses it."""
    if not len(request.values) == len(request.encodings) <= MAX_BATCH_KEYS:
        return []
    ttl = request.ttl if request.HasField("ttl") else None
    return plain_writes(request.values, request.encodings, ttl)
