"""The ring's only writer, for as long as it leads."""

import logging
import math
from collections.abc import Sequence

from rjcache._core.cluster.barrier import barrier_passed, carried_over
from rjcache._core.cluster.registry import Registry, Snapshot
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.cluster.session import Session
from rjcache._core.runtime import Runtime
from rjcache.v1 import control_pb2 as pb
from rjcache_coordinator.core import planning
from rjcache_coordinator.core.absences import Absences
from rjcache_coordinator.core.admission import Admission, Transports
from rjcache_coordinator.core.isolation import Isolation
from rjcache_coordinator.core.replicas import Need, Replicas, cuts_in
from rjcache_coordinator.core.reports import Reports
from rjcache_coordinator.core.roll_call import RollCall
from rjcache_coordinator.core.settings import Settings
from rjcache_coordinator.core.succession import Succession

log = logging.getLogger("rjcache.coordinator")

# Seconds until the next step, while the leader waits for something.
_LOOK_AGAIN = 0.1
_REASONS_A_STEP = 16
_MOST_NAMED = 10


class Coordinator:
    def __init__(
        self,
        runtime: Runtime,
        registry: Registry,
        transports: Transports,
        me: pb.Leader,
        settings: Settings,
    ) -> None:
        self._runtime = runtime
        self._registry = registry
        self._me = me
        self._settings = settings
        self.session = session = Session(runtime, registry, settings.lease_ttl)
        self.reports = Reports(runtime, settings)
        self.roll_call = RollCall(runtime, transports.direct, session.wake)
        self._succession = Succession(self.roll_call, self.reports)
        self._admission = Admission(runtime, transports, session.wake, self._succession.note_view)
        # What it last read in etcd.
        self.snapshot: Snapshot | None = None
        self.settled = False
        self.rings_published = 0
        self.leading_since = math.inf
        # A term is a time in which this coordinator leads and renews its lease with no long gap,
        # and so sees every change of ring.
        self._term_began = math.inf
        self._unchanged_since = math.inf
        self._absences = Absences(self.reports, self.roll_call)
        self._replicas = Replicas(settings)
        self._isolation = Isolation(self.reports)
        self._holdouts: Sequence[Member] = ()

    @property
    def ring(self) -> Ring | None:
        return self.snapshot.ring if self.snapshot else None

    def start(self) -> None:
        self._runtime.spawn(self.session.run(self._step, self._registry.watch_all))
        self._runtime.spawn(self._keep_judging())

    async def stop(self) -> None:
        await self.session.close()

    async def report(self, load: pb.Load) -> pb.Allowance:
        allowance = await self.reports.answer(load, self.ring)
        allowance.nonce = self.ring.id.nonce if self.ring and self._is_in_term() else 0
        allowance.unchanged_for = max(self._runtime.now() - self._unchanged_since, 0.0)
        return allowance

    async def _keep_judging(self) -> None:
        while True:
            await self._runtime.sleep(self.reports.interval)
            self.reports.judge(self.ring, settled=self.settled)
            if self.snapshot and self._is_in_term():
                self._succession.ask_if_all_are_quiet(self.snapshot)

    async def _step(self) -> float:
        known, snapshot = self.ring, await self._registry.read_all()
        ring, now = snapshot.ring, self._runtime.now()
        self.snapshot, self.settled = snapshot, bool(ring and planning.is_settled(ring, snapshot))
        self._succession.note(ring)

        if not self._registry.leads(snapshot, self.session.lease):
            self.leading_since = self._term_began = math.inf
            if snapshot.leader is None:
                await self._registry.campaign(self._me, self.session.lease)
                return 0.0
            return math.inf
        if self.leading_since == math.inf:
            log.info("leading")
            self.leading_since = now
        if not self._is_in_term():
            self._term_began = self._unchanged_since = now
            self._succession.begin_term()
        if ring is not known:
            self._unchanged_since = now

        self._holdouts = ()
        pause = await self._lead(snapshot, self._admission.screen(snapshot))
        await self._give_reasons(snapshot)
        return min(pause, self._admission.time_to_next_try())

    def _is_in_term(self) -> bool:
        session = self.session
        return session.is_steady_for(0) and session.steady_since <= self._term_began < math.inf

    async def _lead(self, snapshot: Snapshot, admitted: Snapshot) -> float:
        ring = snapshot.ring
        if ring is None or self._succession.is_restored(snapshot):
            self._unchanged_since = self._runtime.now()
            return await self._replace_all(snapshot, planning.candidates(admitted))
        is_roll_taken = self._succession.take_roll(ring)
        lapsed = [member for member in ring.members if not snapshot.registration_of(member)]
        now, absences = self._runtime.now(), self._absences
        absences.note(ring, lapsed, now)
        if snapshot.passed != ring.id:
            return await self._await_barrier(ring, snapshot, admitted)
        if ring.has_replicas and self._is_term_mature(ring):
            self._isolation.note(ring, snapshot)
        admitted = self._isolation.screen(admitted)
        members = planning.next_members(ring, admitted)
        need = Need.NONE if lapsed else self._replicas.need(ring, admitted)
        if members is None and need is Need.NONE:
            return math.inf
        members = members or list(ring.members)
        is_optional = planning.keeps_roles(ring, members) and need is not Need.URGENT
        if is_optional and not (self._is_term_mature(ring) and absences.is_calm(ring, now)):
            return math.inf
        if lapsed and not self._is_term_mature(ring):
            return _LOOK_AGAIN
        if not any(member.incarnation in ring.by_incarnation for member in members):
            return await self._replace_all(snapshot, members)
        unreachable = {replica for _, replica in cuts_in(ring, snapshot)}
        if not is_roll_taken or (
            lapsed and not absences.may_remove(ring, lapsed, now, unreachable)
        ):
            return _LOOK_AGAIN
        successor = self._replicas.successor(ring, members, admitted, self._runtime.random_id())
        return await self._publish(snapshot, successor, drops_lapsed=bool(lapsed))

    async def _await_barrier(self, ring: Ring, snapshot: Snapshot, admitted: Snapshot) -> float:
        if barrier_passed(ring, snapshot):
            await self._registry.announce_passed(snapshot, ring)
            return 0.0
        # The barrier can never pass once every member that could acknowledge it has lost its lease.
        acknowledgers = carried_over(ring) or ring.members
        if not any(map(snapshot.registration_of, acknowledgers)) and self._is_term_mature(ring):
            return await self._replace_all(snapshot, planning.candidates(admitted))
        return _LOOK_AGAIN

    def _is_term_mature(self, ring: Ring) -> bool:
        """Whether this term has lasted a lease TTL, so that lapsed members may be removed.

        After an outage etcd may expire every lease at once, and nodes need time to register again.
        """
        return self._is_in_term() and self._runtime.now() - self._term_began >= ring.lease_ttl

    async def _replace_all(self, snapshot: Snapshot, members: list[Member]) -> float:
        """Write a first ring, or replace a ring whose barrier cannot stop its old members."""
        if not members:
            return math.inf
        old, way = snapshot.ring, self._succession.clear_the_way(snapshot)
        self._holdouts = way.holdouts
        if not way.is_clear:
            return _LOOK_AGAIN
        is_orderly = way.is_deserted and not self._succession.is_restored(snapshot)
        if old and is_orderly and snapshot.passed == old.id:
            ring = old.successor(members, self._runtime.random_id())
        else:
            longest = max(way.lease_ttl, *(member.lease_ttl for member in members))
            cells = old.cells if old else self._settings.cells
            quarantine = 0 if is_orderly else longest
            ring = Ring.first(self._runtime.random_id(), members, cells, quarantine)
        ring = self._replicas.paired(ring)
        return await self._publish(snapshot, ring, drops_lapsed=bool(old and is_orderly))

    async def _publish(self, snapshot: Snapshot, ring: Ring, *, drops_lapsed: bool) -> float:
        assert self._registry.leads(snapshot, self.session.lease), "only the leader writes rings"
        assert all(map(snapshot.registration_of, ring.members)), "a member has no lease"
        if (old := snapshot.ring) and old.id.cluster == ring.id.cluster:
            assert ring.follows(old.id), "a ring would be skipped"
            assert snapshot.passed == old.id, "the ring before is still at its barrier"
        # Reset this first: a write that gets no answer may be applied all the same, and `report`
        # must not then tell nodes that the old ring is unchanged.
        self._unchanged_since = self._runtime.now()
        if await self._registry.publish(snapshot, ring, drops_lapsed=drops_lapsed):
            self._succession.note_published(ring)
            self.rings_published += 1
            log.info("epoch %d: %s", ring.id.epoch, _describe(ring))
        return 0.0

    async def _give_reasons(self, snapshot: Snapshot) -> None:
        """Tell the nodes that are kept waiting why, where they did not say so themselves."""
        waited_for, news = _name(self._holdouts), {}
        common = (
            waited_for and f"an older ring may still be serving, cut off from etcd: {waited_for}"
        )
        for node_id, registration in snapshot.outsiders().items():
            reason = self._admission.kept_out.get(node_id, common)
            reason = "" if reason == registration.obstacle else reason
            if reason != snapshot.reasons.get(node_id, ""):
                news[node_id] = reason
        for node_id, reason in list(news.items())[:_REASONS_A_STEP]:
            if await self._registry.give_reason(snapshot, node_id, reason) and reason:
                log.warning("node %s waits to join: %s", node_id, reason)


def _describe(ring: Ring) -> str:
    changes = {
        "joined": [member for member in ring.members if member.joined == ring.id.epoch],
        "draining": [member for member in ring.members if member.draining],
        "left": list(ring.departed),
    }
    parts = [f"{what} {_name(members)}" for what, members in changes.items() if members]
    size = f"{len(ring.members)} members{', with replicas' if ring.has_replicas else ''}"
    return "; ".join([size, *parts])


def _name(members: Sequence[Member]) -> str:
    names = ", ".join(sorted(member.id for member in members)[:_MOST_NAMED])
    others = len(members) - _MOST_NAMED
    return f"{names} and {others} more" if others > 0 else names
