"""A node's part in the registry: following the ring, and saying how far it has got."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from rjcache._core.cluster.barrier import barrier_passed
from rjcache._core.cluster.registry import Registry, Snapshot
from rjcache._core.cluster.ring import FORMAT, Ring
from rjcache._core.cluster.session import Session
from rjcache._core.runtime import Runtime
from rjcache._errors import CacheError
from rjcache.v1 import control_pb2 as pb
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.membership.vouching import Vouching
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.fence import trusted_until
from rjcache_node.core.state.node_state import NodeState

log = logging.getLogger("rjcache.node")

_FASTEST_POLL = 0.005
_SLOWEST_POLL = 0.2
# etcd looks for lapsed leases only twice a second.
_LAPSE_SLACK = 1.5


class IdInUse(CacheError):
    """Another running node is registered under this id."""


class Membership:
    def __init__(
        self,
        runtime: Runtime,
        registry: Registry,
        session: Session,
        state: NodeState,
        entries: Entries,
        donor: Donor,
        recipient: Recipient,
        vouching: Vouching,
        lender: Lender,
        is_settled: Callable[[], bool],
    ) -> None:
        self._runtime = runtime
        self._registry = registry
        self._session = session
        self._state = state
        self._entries = entries
        self._donor = donor
        self._recipient = recipient
        self._vouching = vouching
        self._lender = lender
        self._is_settled = is_settled
        self.snapshot: Snapshot | None = None
        self._stopped = False
        self._clusters: set[int] = set()
        self._refused_cluster = 0
        self._adopted_at = 0.0
        self._acknowledge_at = 0.0
        self._id_taken_since = math.inf

    async def run(self) -> None:
        await self._session.run(self._step, self._registry.watch_lead)

    async def stop(self) -> None:
        if self._stopped:
            return
        # In this order: once the lease is gone, others may serve these cells.
        self._stopped = True
        self._state.fence.shut()
        await self._lender.recall(self._lender.keys_out(self._runtime.now()))
        await self._session.close()

    async def _step(self) -> float:
        state, registry, me = self._state, self._registry, self._state.me
        reads_all = state.at_barrier or state.leaving
        snapshot = await (registry.read_all() if reads_all else registry.read_for(me.id))
        if self._stopped:
            return 0.0
        self.snapshot, now = snapshot, self._runtime.now()

        # A lease counts only together with a ring read after it, so these two must not be parted.
        registered = registry.is_registered(snapshot, me.id, self._session.lease)
        if registered:
            state.fence.lease_holds(trusted_until(self._session.renewed_at, me.lease_ttl), now)
        else:
            state.fence.lease_lost(now)
        self._follow(snapshot.ring, now)

        if (ring := state.ring) and not state.stranded:
            self._donor.give_up_on_silent(ring, now)
            if reads_all and state.at_barrier and barrier_passed(ring, snapshot):
                state.open_through = state.epoch
        state.changed.notify()

        if self._id_is_free(snapshot, now):
            registration = self._registration(now)
            if not registered or registration != snapshot.registrations[me.id]:
                await registry.register(snapshot, registration, self._session.lease)
                return 0.0
        return self._pause(now)

    def _follow(self, ring: Ring | None, now: float) -> None:
        state, known = self._state, self._state.ring
        if known and self._has_gone_back(ring, known):
            if not state.stranded:
                log.warning("etcd has lost the ring or gone back; asking for a new cluster")
            state.stranded = True
            self._refused_cluster = ring.id.cluster if ring else 0
            state.fence.shut()
        elif ring and (known is None or ring.id != known.id):
            self._adopt(ring, known, now)
        elif not state.in_ring:
            state.fence.start_afresh()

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
        if lent := self._lent_from_lost_cells(now):
            self._runtime.spawn(self._recall(lent))
        self._clusters.add(ring.id.cluster)
        self._adopted_at = now
        self._acknowledge_at = max(self._vouching.may_acknowledge_at(), now + ring.quarantine)
        cells = len(state.since) - state.since.count(0)
        log.info("epoch %d: %d members, %d cells here", ring.id.epoch, len(ring.members), cells)

    def _lent_from_lost_cells(self, now: float) -> list[bytes]:
        """While there are any, this node is still serving by the old ring, through borrowers."""
        return self._lender.keys_out(now, lambda key: not self._state.since_of(key))

    async def _recall(self, keys: list[bytes]) -> None:
        await self._lender.recall(keys)
        self._session.wake()

    def _registration(self, now: float) -> pb.Registration:
        state, ring = self._state, self._state.ring
        member = replace(state.me, draining=state.leaving).to_message()
        registration = pb.Registration(format=FORMAT, member=member)
        if state.stranded:
            registration.stranded, registration.cluster = True, self._refused_cluster
        elif ring and not self._lent_from_lost_cells(now):
            registration.cluster, registration.seen = ring.id.cluster, ring.id.epoch
            if now >= self._acknowledge_at:
                registration.acknowledged = ring.id.epoch
            if self._is_settled():
                registration.settled = ring.id.epoch
        return registration

    def _id_is_free(self, snapshot: Snapshot, now: float) -> bool:
        """A crashed predecessor's registration lapses by itself. A running node's does not."""
        me = self._state.me
        other = snapshot.registrations.get(me.id)
        if other is None or other.member.incarnation == me.incarnation:
            self._id_taken_since = math.inf
            return True
        # A lease can outlast its TTL while etcd is away, so only steady time counts.
        patience = other.member.lease_ttl + _LAPSE_SLACK
        self._id_taken_since = min(self._id_taken_since, now)
        if now - self._id_taken_since > patience and self._session.is_steady_for(patience):
            raise IdInUse(
                f"the id {me.id!r} is in use by the node at {other.member.address}: "
                "give this one another --id"
            )
        return False

    def _pause(self, now: float) -> float:
        state = self._state
        if state.at_barrier and not state.stranded:
            return min(max((now - self._adopted_at) / 4, _FASTEST_POLL), _SLOWEST_POLL)
        if state.leaving or self._id_taken_since < math.inf:
            return _SLOWEST_POLL
        return self._acknowledge_at - now + 0.001 if now < self._acknowledge_at else math.inf
