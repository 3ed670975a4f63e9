"""Requests to a key's home: the fence, a decision for each key, and the reply."""

import math

from rjcache._core.limits import ABSENT
from rjcache._core.operations import OPERATIONS, READS
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.batch import Batch
from rjcache_node.core.keys.gate import Gate
from rjcache_node.core.keys.home import DONE_OR_MISS, NOT_HOME, UNREACHABLE
from rjcache_node.core.keys.operations import DECIDERS
from rjcache_node.core.keys.replica_reads import ReplicaReads
from rjcache_node.core.keys.waiter import Waiter
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.state.calls import Call, Handlers, NoAnswer, Response
from rjcache_node.core.state.node_state import NodeState

_IN_DOUBT = pb.Result(outcome=pb.OUTCOME_IN_DOUBT)


class HomeCalls:
    def __init__(
        self,
        clock: Clock,
        state: NodeState,
        gate: Gate,
        waiter: Waiter,
        copies: RemoteCopies,
        replica_reads: ReplicaReads,
    ) -> None:
        self._clock = clock
        self._state = state
        self._gate = gate
        self._waiter = waiter
        self._lender, self._near = copies.lender, copies.near
        self._replicator, self._unconfirmed = copies.replicator, copies.unconfirmed
        self._replica_reads = replica_reads
        self.requests = 0
        self.handlers: Handlers = dict.fromkeys(DECIDERS, self._serve)

    def _serve(self, call: Call) -> Response:
        op, keys = call.op, call.keys
        if not self._state.fence.is_open(call.now):
            return call.refuse_as_fenced()
        self.requests += len(keys)
        if call.request.from_replica:
            return self._serve_as_replica(call)
        if self._lender.is_sampling and OPERATIONS[op].is_sampled:
            self._lender.count(keys, are_reads=op in READS)
        if op == pb.OP_GET_NEAR:
            self._near.clients.meet(call.request.client, call.request.heard, call.now)
            # The client's id reaches the decision as a borrower's does, in each key's arguments.
            call.writes = [pb.Write(holder=call.request.client)] * len(keys)
        batch = Batch(op, keys, call.writes, self._unconfirmed)
        batch.decide(self._gate, range(len(keys)), call.now, self._clock)
        if batch.needs or batch.awaited:
            return self._finish(call, batch)
        return self._answer(call, batch.results)

    def _serve_as_replica(self, call: Call) -> pb.Reply:
        batch = Batch(call.op, call.keys, call.writes, None)
        batch.decide(self._replica_reads, range(len(call.keys)), call.now, self._clock)
        return call.answer(batch.results)

    async def _finish(self, call: Call, batch: Batch) -> pb.Reply:
        await self._waiter.finish(batch, call.deadline)
        if batch.awaited:
            await self._await_replicas(call, batch)
        return self._answer(call, batch.results)

    async def _await_replicas(self, call: Call, batch: Batch) -> None:
        """A write has no deadline here. Giving up on it would only leave its caller in doubt."""
        is_read, awaited = call.op in READS, list(batch.awaited.items())
        deadline = call.deadline if is_read else math.inf
        doubts = await self._replicator.confirm([each for _, each in awaited], deadline)
        for index, shipment in map(awaited.__getitem__, doubts):
            of_a_read = UNREACHABLE if shipment.backlog.is_down else NOT_HOME
            batch.results[index] = of_a_read if is_read else _IN_DOUBT
        if doubts and not is_read:
            self._unconfirmed.writes_in_doubt += len(doubts)
            # An older router sends a write again after any outcome that it does not know.
            if not call.request.takes_doubt:
                raise NoAnswer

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
