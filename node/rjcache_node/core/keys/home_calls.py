"""Requests to a key's home: the fence, a decision for each key, and the reply."""

from rjcache._core.limits import ABSENT
from rjcache._core.operations import OPERATIONS, READS
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.batch import Batch
from rjcache_node.core.keys.gate import Gate
from rjcache_node.core.keys.home import DONE_OR_MISS
from rjcache_node.core.keys.operations import DECIDERS
from rjcache_node.core.keys.waiter import Waiter
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.state.calls import Call, Handlers, Response
from rjcache_node.core.state.node_state import NodeState


class HomeCalls:
    def __init__(
        self,
        clock: Clock,
        state: NodeState,
        gate: Gate,
        waiter: Waiter,
        copies: RemoteCopies,
    ) -> None:
        self._clock = clock
        self._state = state
        self._gate = gate
        self._waiter = waiter
        self._lender, self._near = copies.lender, copies.near
        self.requests = 0
        self.handlers: Handlers = dict.fromkeys(DECIDERS, self._serve)

    def _serve(self, call: Call) -> Response:
        op, keys = call.op, call.keys
        if not self._state.fence.is_open(call.now):
            return call.refuse_as_fenced()
        self.requests += len(keys)
        if self._lender.is_sampling and OPERATIONS[op].is_sampled:
            self._lender.count(keys, are_reads=op in READS)
        if op == pb.OP_GET_NEAR:
            self._near.clients.meet(call.request.client, call.request.heard, call.now)
            # The client's id reaches the decision as a borrower's does, in each key's arguments.
            call.writes = [pb.Write(holder=call.request.client)] * len(keys)
        batch = Batch(op, keys, call.writes)
        batch.decide(self._gate, range(len(keys)), call.now, self._clock)
        return self._finish(call, batch) if batch.needs else self._answer(call, batch.results)

    async def _finish(self, call: Call, batch: Batch) -> pb.Reply:
        await self._waiter.finish(batch, call.deadline)
        return self._answer(call, batch.results)

    def _answer(self, call: Call, results: list[pb.Result]) -> pb.Reply:
        reply = call.answer()
        if call.op in (pb.OP_GET, pb.OP_GET_NEAR, pb.OP_READ_RUN):
            self._lender.name_borrowers(reply, call.keys, results)
        if call.op == pb.OP_GET_NEAR:
            self._near.renew(call.request.client, reply, self._clock.now())
            reply.ttls.extend([result.ttl for result in results])
        # A bare reply can say only that each key was a hit, a miss or stored.
        is_bare = call.is_bare and results and all(map(_is_plain, results))
        if not is_bare or reply.HasField("view"):
            reply.results.extend(results)
        elif call.op == pb.OP_PUT:
            reply.stored = True
        else:
            reply.values.extend([result.value for result in results])
            reply.encodings = bytes([ABSENT if each.outcome else each.encoding for each in results])
        return reply


def _is_plain(result: pb.Result) -> bool:
    return result.outcome in DONE_OR_MISS and not result.collection
