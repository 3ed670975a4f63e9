"""Emptying a namespace. The router asks every member, and each clears what it has."""

from rjcache._core.keys import prefix_for
from rjcache._core.limits import MAX_NAMESPACE
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.state.calls import Call, Operation, Operations, Response
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState


class Clearing:
    def __init__(
        self, clock: Clock, state: NodeState, entries: Entries, recipient: Recipient, lender: Lender
    ) -> None:
        self._clock = clock
        self._state = state
        self._entries = entries
        self._recipient = recipient
        self._lender = lender
        self.operations: Operations = {pb.OP_CLEAR: Operation(self._clear)}

    def _clear(self, call: Call) -> Response:
        state, request = self._state, call.request
        if len(request.namespace) > MAX_NAMESPACE:
            return call.refuse(pb.STATUS_INVALID, f"a namespace may have {MAX_NAMESPACE} bytes")
        if (request.cluster, request.epoch) != (state.cluster, state.epoch):
            return call.refuse(pb.STATUS_NOT_READY, "the ring has changed")
        if not state.fence.is_open(call.now):
            return call.refuse_as_fenced()
        # Until the barrier, a node that the ring has dropped may be serving these keys uncleared.
        if state.at_barrier:
            return call.once(lambda: not state.at_barrier, self._clear)
        prefix = prefix_for(request.namespace)
        self._recipient.clear(prefix)
        self._entries.clear(prefix)
        if lent := self._lender.keys_out(call.now, lambda key: key.startswith(prefix)):
            return self._recall(call, lent)
        return call.answer()

    async def _recall(self, call: Call, keys: list[bytes]) -> pb.Reply:
        await self._lender.recall(keys, call.deadline - call.now)
        if self._lender.keys_out(self._clock.now(), keys.__contains__):
            return call.refuse(pb.STATUS_NOT_READY, "copies of hot keys are still out")
        return call.answer()
