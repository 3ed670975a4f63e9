"""Taking up each new ring: what a node keeps, gives and takes, and when it trusts no ring."""

import logging
from collections.abc import Collection

from rjcache._core.cluster.barrier import carried_over
from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.lending.remote_copies import Outstanding, RemoteCopies
from rjcache_node.core.replication.replica import Replica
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
        copies: RemoteCopies,
        replica: Replica,
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._entries = entries
        self._donor = donor
        self._recipient = recipient
        self._copies = copies
        self._replica = replica
        # While the node is stranded: the cluster whose ring it found in etcd and would not take.
        self.refused_cluster = 0
        # The ids of the clusters that it has been in or was dismissed from. It returns to none.
        self._clusters: set[int] = set()
        # Whether it has been a lease TTL without reading etcd, and has not served since.
        self._has_had_gap = False

    def follow(self, ring: Ring | None, now: float, *, after_gap: bool) -> None:
        """`ring` is what etcd has now.

        `after_gap` is whether the read before was over a lease TTL ago. Such a gap is
        long enough for a ring to be written, superseded, and then restored from a backup.
        """
        state, known = self._state, self._state.ring
        self._has_had_gap = after_gap or (self._has_had_gap and not state.is_serving(now))
        if ring and _is_rival(ring, state, now):
            self.dismiss([state.cluster, ring.id.cluster], "etcd has another cluster's ring")
        if self._must_refuse(ring, known):
            # This runs after every read while the node is stranded, to shut the fence again.
            self._strand("etcd has lost the ring or gone back")
            self.refused_cluster = ring.id.cluster if ring else 0
        elif ring and (known is None or ring.id != known.id):
            is_still_in_doubt = self._has_had_gap and _may_date_from_the_gap(ring, state)
            self._adopt(ring, known, now, may_be_from_backup=after_gap or is_still_in_doubt)
        if not state.in_ring and not state.stranded:
            # An outsider serves nothing, so its fence may follow its lease, ready for its join.
            state.fence.start_afresh(now)
        if state.ring and not state.stranded:
            self._donor.give_up_on_silent(state.ring, now)

    def dismiss(self, clusters: Collection[int], cause: str) -> None:
        """Never serve in these clusters again, whatever etcd may be restored to."""
        self._clusters.update(clusters)
        if self._state.ring is None or self._state.cluster in clusters:
            self._strand(cause)
            self._state.on_progress()

    def give_up_ring(self) -> None:
        self.dismiss([self._state.cluster], "nobody can confirm that this ring was not replaced")

    def _strand(self, cause: str) -> None:
        """Stop serving, and ask the leader for a ring with a new cluster id."""
        if not self._state.stranded:
            log.warning("%s; waiting for a new cluster", cause)
        self._state.stranded = True
        self._state.fence.shut()

    def _must_refuse(self, ring: Ring | None, known: Ring | None) -> bool:
        """Whether etcd was emptied, has gone back, or has a cluster that this node has left."""
        if ring is None:
            return known is not None or self._state.stranded
        if known is None or self._state.stranded or ring.id.cluster != known.id.cluster:
            return ring.id.cluster in self._clusters
        return ring.contradicts(known.id)

    def _adopt(
        self, ring: Ring, known: Ring | None, now: float, *, may_be_from_backup: bool
    ) -> None:
        state, was_serving = self._state, self._state.is_serving(now)
        # Entries are kept only if none of their keys can have been written elsewhere. Otherwise:
        # 1. This node misses a ring, in which another node has one of its cells.
        # 2. A key in that cell is written there.
        # 3. The next ring gives the cell back, and this node still has the old value.
        keeps_entries = (
            known is not None
            and ring.follows(known.id)
            and state.me.incarnation in known.by_incarnation.keys() & ring.by_incarnation
            and (was_serving or _can_be_confirmed_later(ring))
        )
        # Entries that were kept behind a closed fence are confirmed only once it opens.
        if was_serving or not keeps_entries:
            state.confirmed_epoch = ring.id.epoch
        # A node that keeps its entries stays fenced if it was. One that starts empty is fenced if
        # the ring may be from a backup. Either then needs vouches and a witness to serve.
        may_serve = was_serving if keeps_entries else not may_be_from_backup
        if not may_serve:
            state.fence.close(now)
        elif not (keeps_entries and len(ring.members) == 1):
            # Vouches were for the old ring, so they end. Only a ring of one, which vouches for
            # itself, carries on.
            state.fence.start_afresh(now)
        old_since = state.since if keeps_entries else None
        if not keeps_entries:
            self._entries.drop_everything()
        state.adopt(ring, continuous=keeps_entries)
        self._donor.follow(ring, old_since, now)
        self._replica.follow(ring, now, continuous=keeps_entries)
        self._recipient.follow(ring, continuous=keeps_entries)
        self._copies.replicator.follow(ring, continuous=keeps_entries)
        out = self._copies.recall_lost_cells(old_since, now)
        if not self._copies.are_back(out, now):
            self._runtime.spawn(self._recall(out))
        self._clusters.add(ring.id.cluster)
        cells = len(state.since) - state.since.count(0)
        log.info("epoch %d: %d members, %d cells here", ring.id.epoch, len(ring.members), cells)

    async def _recall(self, out: Outstanding) -> None:
        await self._copies.finish_recall(out)
        self._state.on_progress()


def _is_rival(ring: Ring, state: NodeState, now: float) -> bool:
    """Whether etcd has another cluster's ring, whose leader did not know to stop this node's."""
    is_live = state.is_serving(now) or now < state.vouches_until
    is_left_out = state.me.incarnation not in ring.by_incarnation
    return ring.id.cluster != state.cluster and is_left_out and is_live and not state.stranded


def _may_date_from_the_gap(ring: Ring, state: NodeState) -> bool:
    """Whether this ring too may be from a backup, if the one before was.

    Not if it admits this node anew, since only a leader that has just reached the node does that.
    """
    me = ring.by_incarnation.get(state.me.incarnation)
    return me is not None and ring.id.cluster == state.cluster and me.joined <= state.epoch


def _can_be_confirmed_later(ring: Ring) -> bool:
    """Whether a fenced node may keep its entries into this ring, in the hope of a witness.

    Everyone who could know that the old ring was replaced must still be there to be asked.
    """
    return not ring.departed and len(carried_over(ring)) > 1
