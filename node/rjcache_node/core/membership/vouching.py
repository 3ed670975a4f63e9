"""Serving while etcd is away: members give each other their word that the ring has not changed."""

import math

from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.state.fence import trusted_until
from rjcache_node.core.state.node_state import Standing
from rjcache_node.core.state.peers import Peers

# In lease TTLs. While renewals work, more than 0.7 is always left.
_ASK_WITH_LEFT = 0.5
_CHECK_EVERY = 0.05
_ANSWER_WITHIN = 0.2


class Vouching:
    def __init__(self, runtime: Runtime, standing: Standing, peers: Peers) -> None:
        self._runtime = runtime
        self._standing = standing
        self._peers = peers
        self._given_until = -math.inf

    def give_word(self, request: pb.Request, now: float) -> float:
        """Seconds for which this node will acknowledge no newer ring. 0 is a refusal."""
        ring = self._standing.ring
        callers_ring = (request.cluster, request.epoch, request.nonce)
        if ring is None or ring.id != callers_ring or self._standing.stranded:
            return 0.0
        self._given_until = max(self._given_until, now + ring.lease_ttl)
        return ring.lease_ttl

    def may_acknowledge_at(self) -> float:
        """For a ring adopted just now. Any sooner, and its barrier could pass on a live word."""
        return self._given_until

    async def keep_asking(self) -> None:
        standing, ttl = self._standing, self._standing.me.lease_ttl
        words: dict[int, float] = {}
        words_ring = None
        while True:
            await self._runtime.sleep(ttl * _CHECK_EVERY)
            ring, now = standing.ring, self._runtime.now()
            if ring is None or not standing.in_ring or not standing.fence.could_open(now):
                continue
            if standing.fence.open_until - now > ttl * _ASK_WITH_LEFT:
                continue
            if ring is not words_ring:
                words_ring, words = ring, {}
            await self._ask(ring, words)

    async def _ask(self, ring: Ring, words: dict[int, float]) -> None:
        standing, ttl = self._standing, self._standing.me.lease_ttl
        others = [member for member in ring.members if member is not standing.in_ring]
        calls = [
            (member, self._peers.request(pb.OP_VOUCH, member, ttl * _ANSWER_WITHIN))
            for member in others
        ]
        sent = self._runtime.now()
        for member, reply in zip(others, await self._peers.ask_all(calls), strict=True):
            if reply is not None and reply.word:
                words[member.incarnation] = trusted_until(sent, reply.word)
        if standing.ring is ring and len(words) == len(others):
            until = min(words.values(), default=trusted_until(sent, ttl))
            standing.fence.vouched(until, self._runtime.now())
            standing.changed.notify()
