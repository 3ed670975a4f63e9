"""Serving while etcd is away: members vouch to each other that the ring has not changed."""

import math

from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.state.calls import Call, Operation, Operations
from rjcache_node.core.state.fence import trusted_until
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers

# In lease TTLs. While renewals work, more than 0.7 is always left.
_ASK_WITH_LEFT = 0.5
_CHECK_EVERY = 0.05
_ANSWER_WITHIN = 0.2


class Vouching:
    def __init__(self, runtime: Runtime, state: NodeState, peers: Peers) -> None:
        self._runtime = runtime
        self._state = state
        self._peers = peers
        self._given_until = -math.inf
        self.operations: Operations = {pb.OP_VOUCH: Operation(self._vouch)}

    def may_acknowledge_at(self) -> float:
        """For a ring adopted just now. Any sooner, and its barrier could pass on a live vouch."""
        return self._given_until

    async def keep_asking(self) -> None:
        state, ttl = self._state, self._state.me.lease_ttl
        vouches: dict[int, float] = {}
        vouched_ring = None
        while True:
            await self._runtime.sleep(ttl * _CHECK_EVERY)
            ring, now = state.ring, self._runtime.now()
            if ring is None or not state.in_ring or not state.fence.could_open(now):
                continue
            if state.fence.open_until - now > ttl * _ASK_WITH_LEFT:
                continue
            if ring is not vouched_ring:
                vouched_ring, vouches = ring, {}
            await self._ask(ring, vouches)

    def _vouch(self, call: Call) -> pb.Reply:
        """Promise to acknowledge no newer ring for a lease TTL. No promise is a refusal."""
        request, ring, reply = call.request, call.ring, call.answer()
        if ring.id == (request.cluster, request.epoch, request.nonce) and not self._state.stranded:
            self._given_until = max(self._given_until, call.now + ring.lease_ttl)
            reply.word = ring.lease_ttl
        return reply

    async def _ask(self, ring: Ring, vouches: dict[int, float]) -> None:
        state, ttl = self._state, self._state.me.lease_ttl
        others = [member for member in ring.members if member is not state.in_ring]
        calls = [
            (member, self._peers.request(pb.OP_VOUCH, member, ttl * _ANSWER_WITHIN))
            for member in others
        ]
        for _, request in calls:
            request.nonce = ring.id.nonce
        sent = self._runtime.now()
        for member, reply in zip(others, await self._peers.ask_all(calls), strict=True):
            if reply is not None and reply.word:
                vouches[member.incarnation] = trusted_until(sent, reply.word)
        if state.ring is ring and len(vouches) == len(others):
            until = min(vouches.values(), default=trusted_until(sent, ttl))
            state.fence.vouched(until, self._runtime.now())
            state.changed.notify()
