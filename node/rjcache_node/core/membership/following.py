"""Taking up each new ring: what a node keeps, gives and takes, and when it trusts no ring."""

import logging

from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState

log = logging.getLogger("rjcache.node")


class RingFollower:
    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        entries: Entries,
        donor: Donor,
        recipient: Recipient,
        lender: Lender,
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._entries = entries
        self._donor = donor
        self._recipient = recipient
        self._lender = lender
        # While the node is stranded: the cluster whose ring it found in etcd and would not take.
        self.refused_cluster = 0
        self._clusters: set[int] = set()

    def follow(self, ring: Ring | None, now: float) -> None:
        """`ring` is what etcd has now."""
        state, known = self._state, self._state.ring
        if known and self._has_gone_back(ring, known):
            if not state.stranded:
                log.warning("etcd has lost the ring or gone back; asking for a new cluster")
            state.stranded = True
            self.refused_cluster = ring.id.cluster if ring else 0
            state.fence.shut()
        elif ring and (known is None or ring.id != known.id):
            self._adopt(ring, known, now)
        elif not state.in_ring:
            state.fence.start_afresh()
        if state.ring and not state.stranded:
            self._donor.give_up_on_silent(state.ring, now)

    def lent_from_lost_cells(self, now: float) -> list[bytes]:
        """While there are any, this node is still serving by the old ring, through borrowers."""
        return self._lender.keys_out(now, lambda key: not self._state.since_of(key))

    async def stop_serving(self) -> None:
        self._state.fence.shut()
        await self._lender.recall(self._lender.keys_out(self._runtime.now()))

    def _has_gone_back(self, ring: Ring | None, known: Ring) -> bool:
        if ring is None:
            return True
        if self._state.stranded or ring.id.cluster != known.id.cluster:
            return ring.id.cluster in self._clusters
        return ring.contradicts(known.id)

    def _adopt(self, ring: Ring, known: Ring | None, now: float) -> None:
        state = self._state
        # Entries are good only if nothing can have happened to their keys behind this node's back.
        continuous = (
            known is not None
            and ring.follows(known.id)
            and state.is_serving(now)
            and state.me.incarnation in ring.by_incarnation
        )
        had = state.since if continuous else None
        if not continuous:
            self._entries.drop_everything()
        state.adopt(ring, continuous=continuous)
        self._donor.follow(ring, had, now)
        self._recipient.follow(ring, continuous=continuous)
        if lent := self.lent_from_lost_cells(now):
            self._runtime.spawn(self._recall(lent))
        self._clusters.add(ring.id.cluster)
        cells = len(state.since) - state.since.count(0)
        log.info("epoch %d: %d members, %d cells here", ring.id.epoch, len(ring.members), cells)

    async def _recall(self, keys: list[bytes]) -> None:
        await self._lender.recall(keys)
        self._state.on_progress()
