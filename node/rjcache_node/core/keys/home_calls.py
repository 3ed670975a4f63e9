"""Requests to a key's home: the fence, a decision for each key, and the reply."""

from rjcache._core.limits import ABSENT
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.batch import Batch, Waiter
from rjcache_node.core.keys.home import READS, TAKE_WRITES, Home
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.lending.near_lender import NearLender
from rjcache_node.core.state.calls import Call, Operation, Operations, Response
from rjcache_node.core.state.node_state import NodeState


class HomeCalls:
    def __init__(
        self,
        clock: Clock,
        state: NodeState,
        home: Home,
        waiter: Waiter,
        lender: Lender,
        near: NearLender,
    ) -> None:
        self._clock = clock
        self._near = near
        self._state = state
        self._home = home
        self._waiter = waiter
        self._lender = lender
        self.requests = 0
        self.operations: Operations = {
            op: Operation(self._serve, takes_writes=op in TAKE_WRITES) for op in home.ops
        }

    def _serve(self, call: Call) -> Response:
        op, keys = call.op, call.keys
        if not self._state.fence.is_open(call.now):
            return call.refuse_as_fenced()
        self.requests += len(keys)
        if self._lender.is_sampling and op not in (pb.OP_BORROW, pb.OP_INSPECT):
            self._lender.count(keys, are_reads=op in READS)
        if op == pb.OP_GET_NEAR:
            self._near.clients.meet(call.request.client, call.request.heard, call.now)
            call.writes = [pb.Write(holder=call.request.client)] * len(keys)
        batch = Batch(op, keys, call.writes)
        batch.decide(self._home, range(len(keys)), call.now, self._clock)
        return self._finish(call, batch) if batch.needs else self._answer(call, batch.results)

    async def _finish(self, call: Call, batch: Batch) -> pb.Reply:
        await self._waiter.finish(batch, call.deadline)
        return self._answer(call, batch.results)

    def _answer(self, call: Call, results: list[pb.Result]) -> pb.Reply:
        reply = call.answer()
        if call.op in (pb.OP_GET, pb.OP_GET_NEAR):
            self._lender.name_borrowers(reply, call.keys, results)
        if call.op == pb.OP_GET_NEAR:
            self._near.renew(call.request.client, reply, self._clock.now())
            reply.ttls.extend([result.ttl for result in results])
        if not (call.is_plain and _are_final(results)) or reply.HasField("view"):
            reply.results.extend(results)
        elif call.op == pb.OP_PUT:
            reply.stored = True
        else:
            reply.values.extend([result.value for result in results])
            reply.encodings = bytes([ABSENT if each.outcome else each.encoding for each in results])
        return reply


def _are_final(results: list[pb.Result]) -> bool:
    """Whether they are all hits, misses and stores, which is all that a bare reply can say."""
    return bool(results) and max(result.outcome for result in results) <= pb.OUTCOME_MISS
