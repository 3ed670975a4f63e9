"""Serving while etcd is away: members vouch to each other that the ring has not changed."""

import math

from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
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

    def vouch(self, request: pb.Request, now: float) -> float:
        """Seconds for which this node will acknowledge no newer ring. 0 is a refusal."""
        ring = self._state.ring
        callers_ring = (request.cluster, request.epoch, request.nonce)
        if ring is None or ring.id != callers_ring or self._state.stranded:
            return 0.0
        self._given_until = max(self._given_until, now + ring.lease_ttl)
        return ring.lease_ttl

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

    async def _ask(self, ring: Ring, vouches: dict[int, float]) -> None:
        state, ttl = self._state, self._state.me.lease_ttl
        others = [member for member in ring.members if member is not state.in_ring]
        calls = [
            (member, self._peers.request(pb.OP_VOUCH, member, ttl * _ANSWER_WITHIN))
            for member in others
        ]
        sent = self._runtime.now()
        for member, reply in zip(others, await self._peers.ask_all(calls), strict=True):
            if reply is not None and reply.word:
                vouches[member.incarnation] = trusted_until(sent, reply.word)
        if state.ring is ring and len(vouches) == len(others):
            until = min(vouches.values(), default=trusted_until(sent, ttl))
            state.fence.vouched(until, self._runtime.now())
            state.changed.notify()
