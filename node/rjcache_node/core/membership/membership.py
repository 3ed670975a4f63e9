"""A node's part in the registry: reading the ring, and saying how far it has got."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from rjcache._core.cluster.barrier import barrier_passed
from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import FORMAT, Ring
from rjcache._core.leases import trusted_until
from rjcache._core.runtime import Clock
from rjcache._errors import CacheError
from rjcache.v1 import control_pb2 as pb
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.membership.following import RingFollower
from rjcache_node.core.membership.standing import why_waiting
from rjcache_node.core.membership.vouching import Vouching
from rjcache_node.core.state.lifecycle import Facts, Stage
from rjcache_node.core.state.node_state import NodeState

log = logging.getLogger("rjcache.node")

# Seconds between reads of etcd while the node waits for something. They slow down as it waits.
_FASTEST_POLL = 0.005
_SLOWEST_POLL = 0.2
# Seconds by which a lease can outlast its TTL: etcd looks for lapsed ones only twice a second.
_LAPSE_SLACK = 1.5
# Registrations a second that all the nodes together may read from etcd.
_READ_BUDGET = 20_000
# Seconds. A shorter wait to join is not logged.
_LONG_WAIT = 1.0


class IdInUse(CacheError):
    """Another running node is registered under this id."""


class Membership:
    def __init__(
        self,
        clock: Clock,
        state: NodeState,
        follower: RingFollower,
        copies: RemoteCopies,
        vouching: Vouching,
        facts: Callable[[], Facts],
    ) -> None:
        self._clock = clock
        self._session = state.session
        self._registry = state.session.registry
        self._state = state
        self._follower = follower
        self._copies = copies
        self._vouching = vouching
        self._facts = facts
        self._adopted_at = 0.0
        self._acknowledge_at = 0.0
        self._id_taken_since = math.inf
        self._read_at = math.inf
        self._read_all_at = -math.inf
        self._outside_since = math.inf
        self._logged = ""

    async def run(self) -> None:
        await self._session.run(self._step, self._registry.watch_lead)

    async def stop(self) -> None:
        if self._state.stage is Stage.STOPPED:
            return
        # The lease goes last: others may then serve these cells, so nothing here may still answer.
        self._state.reach(Stage.STOPPED)
        self._state.fence.shut()
        await self._copies.close()
        await self._session.close()

    async def _step(self) -> float:
        """Read etcd, act on it, and register what has changed. Returns seconds until the next."""
        state, registry, me = self._state, self._registry, self._state.me
        sent = self._clock.now()
        reads_all = (state.at_barrier or state.leaving) and sent >= self._next_full_read()
        snapshot = await (registry.read_all() if reads_all else registry.read_for(me.id))
        if state.stage is Stage.STOPPED:
            return math.inf
        state.snapshot, now = snapshot, self._clock.now()

        # The lease extends the fence only together with a ring that was read after it. Otherwise:
        # 1. This node's lease lapses, and a new ring gives its cells away.
        # 2. It gets a new lease, and registers again.
        # 3. It serves by its old ring on that lease.
        registered = registry.is_registered(snapshot, me.id, self._session.lease)
        if registered:
            state.fence.lease_holds(trusted_until(self._session.renewed_at, me.lease_ttl), now)
        else:
            state.fence.lease_lost(now)
        known = state.ring
        after_gap = now >= trusted_until(self._read_at, me.lease_ttl)
        self._read_at = sent
        self._follower.follow(snapshot.ring, now, after_gap=after_gap)
        ring = state.ring
        if ring and ring is not known:
            self._adopted_at = now
            # Only a new cluster's ring has a quarantine, for an old cluster's vouches to run out.
            self._acknowledge_at = max(self._vouching.may_acknowledge_at(), now + ring.quarantine)
        is_waiting = state.at_barrier and not state.stranded
        if ring and is_waiting and _has_passed(ring, snapshot, is_whole=reads_all):
            state.open_through = state.epoch
            self._copies.replicator.follow_barrier()
        if reads_all:
            self._read_all_at = sent
        if reads_all and state.leaving:
            state.is_anyone_staying = _is_anyone_staying(snapshot, me.id)
        assert max(state.open_through, state.confirmed_epoch) <= state.epoch, "ahead of its ring"
        state.changed.notify()
        self._log_any_wait(snapshot, now)

        if self._id_is_free(snapshot, now):
            registration = self._registration(now)
            if not registered or registration != snapshot.registrations[me.id]:
                await registry.register(snapshot, registration, self._session.lease)
                return 0.0
        return self._pause(now)

    def _registration(self, now: float) -> pb.Registration:
        """It reports three steps for the ring, which the barrier and the leader wait for.

        Seen: neither this node nor any copy of its keys still serves by an older ring.
        Acknowledged: its vouches for older rings have run out too.
        Settled: it has finished moving entries, as `Facts.is_settled` says.
        """
        state, ring, facts = self._state, self._state.ring, self._facts()
        member = replace(state.me, draining=state.leaving).to_message()
        obstacle = "" if state.in_ring else state.obstacle
        registration = pb.Registration(format=FORMAT, member=member, obstacle=obstacle)
        registration.unreachable.extend(self._copies.replicator.unreachable)
        if state.stranded:
            registration.stranded, registration.cluster = True, self._follower.refused_cluster
        elif ring and not self._copies.any_from_lost_cells(now):
            registration.cluster, registration.seen = ring.id.cluster, ring.id.epoch
            if now >= self._acknowledge_at:
                registration.acknowledged = ring.id.epoch
            if facts.is_settled:
                registration.settled = ring.id.epoch
        return registration

    def _id_is_free(self, snapshot: Snapshot, now: float) -> bool:
        """False while a registration of another run has this id. Raises if that never lapses."""
        me = self._state.me
        other = snapshot.registrations.get(me.id)
        if other is None or other.member.incarnation == me.incarnation:
            self._id_taken_since = math.inf
            return True
        # A lease can outlast its TTL while etcd is away, so only steady time counts.
        patience = max(other.member.lease_ttl, self._session.granted_ttl) + _LAPSE_SLACK
        self._id_taken_since = min(self._id_taken_since, now)
        if now - self._id_taken_since > patience and self._session.is_steady_for(patience):
            raise IdInUse(
                f"the id {me.id!r} is in use by the node at {other.member.address}: "
                "give this one another --id"
            )
        return False

    def _log_any_wait(self, snapshot: Snapshot, now: float) -> None:
        state = self._state
        if state.in_ring or state.leaving or self._id_taken_since < math.inf:
            self._outside_since, self._logged = math.inf, ""
            return
        self._outside_since = min(self._outside_since, now)
        reason = why_waiting(snapshot, state.me.id, self._registry.cluster)
        if now - self._outside_since >= _LONG_WAIT and reason != self._logged:
            log.warning("waiting to join: %s", reason)
            self._logged = reason

    def _next_full_read(self) -> float:
        """When this node may next read everyone's registration, to judge the barrier by itself.

        In a large ring that is seldom, and the leader usually announces the result first.
        """
        members = len(self._state.ring.members) if self._state.ring else 0
        pace = min(members**2 / _READ_BUDGET, self._state.me.lease_ttl)
        return max(self._adopted_at, self._read_all_at) + pace

    def _pause(self, now: float) -> float:
        state, poll = self._state, math.inf
        if state.at_barrier and not state.stranded:
            poll = min(max((now - self._adopted_at) / 4, _FASTEST_POLL), _SLOWEST_POLL)
        elif state.leaving or self._id_taken_since < math.inf:
            poll = _SLOWEST_POLL
        pause = max(poll, self._next_full_read() - now)
        return (
            min(pause, self._acknowledge_at - now + 0.001) if now < self._acknowledge_at else pause
        )


def _has_passed(ring: Ring, snapshot: Snapshot, *, is_whole: bool) -> bool:
    """Whether the ring's barrier has passed. `is_whole` is for a snapshot of all registrations."""
    return snapshot.passed == ring.id or (is_whole and barrier_passed(ring, snapshot))


def _is_anyone_staying(snapshot: Snapshot, leaving: str) -> bool:
    kept_out = {node_id for node_id in snapshot.outsiders() if snapshot.reasons.get(node_id)}
    return any(
        not registration.member.draining and node_id != leaving and node_id not in kept_out
        for node_id, registration in snapshot.registrations.items()
    )
