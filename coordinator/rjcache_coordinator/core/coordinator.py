"""The ring's only writer, for as long as it leads."""

import logging
import math
from dataclasses import dataclass

from rjcache._core.cluster.barrier import barrier_passed, carried_over
from rjcache._core.cluster.loads import REPORT_INTERVAL
from rjcache._core.cluster.registry import Registry, Snapshot
from rjcache._core.cluster.ring import DEFAULT_CELLS, MAX_CELLS, Member, Ring, RingId
from rjcache._core.cluster.session import Session, check_lease_ttl
from rjcache._core.runtime import Runtime
from rjcache.v1 import control_pb2 as pb
from rjcache_coordinator.core import planning
from rjcache_coordinator.core.load_table import judge

log = logging.getLogger("rjcache.coordinator")

_LOOK_AGAIN = 0.1


@dataclass(frozen=True)
class Settings:
    epsilon: float = 0.25
    cells: int = DEFAULT_CELLS
    lease_ttl: float = 5.0
    lending: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.epsilon < math.inf:
            raise ValueError(f"--epsilon must be 0 or more, not {self.epsilon}")
        if not 1 <= self.cells <= MAX_CELLS:
            raise ValueError(f"--cells must be from 1 to {MAX_CELLS}")
        check_lease_ttl(self.lease_ttl)


class Coordinator:
    def __init__(
        self, runtime: Runtime, registry: Registry, me: pb.Leader, settings: Settings
    ) -> None:
        self._runtime = runtime
        self._registry = registry
        self._me = me
        self._settings = settings
        self.session = Session(runtime, registry, settings.lease_ttl)
        self.ring: Ring | None = None
        self.settled = False
        self.rings_published = 0
        self.leading_since = math.inf
        # By incarnation.
        self.loads: dict[int, pb.Load] = {}
        self.allowances: dict[int, pb.Allowance] = {}
        self._heard_at: dict[int, float] = {}
        self._judged = runtime.signal()
        self._newest: RingId | None = None
        self._passed: RingId | None = None
        self._orphaned_since = math.inf

    def start(self) -> None:
        self._runtime.spawn(self.session.run(self._step, self._registry.watch_all))
        self._runtime.spawn(self._keep_judging())

    async def stop(self) -> None:
        await self.session.close()

    async def report(self, load: pb.Load) -> pb.Allowance:
        if self.ring and load.incarnation in self.ring.by_incarnation:
            self.loads[load.incarnation] = load
            self._heard_at[load.incarnation] = self._runtime.now()
        await self._judged.wait(2 * REPORT_INTERVAL)
        return self.allowances.get(load.incarnation) or pb.Allowance()

    async def _keep_judging(self) -> None:
        while True:
            await self._runtime.sleep(REPORT_INTERVAL)
            members = self.ring.by_incarnation if self.ring else {}
            self.loads = {key: load for key, load in self.loads.items() if key in members}
            self._heard_at = {key: self._heard_at[key] for key in self.loads}
            takers = [load for key, load in self.loads.items() if not members[key].draining]
            settled = self.settled and len(takers) == len(members)
            self.allowances = judge(
                takers, self._settings.epsilon, settled=settled, lending=self._settings.lending
            )
            self._judged.notify()

    async def _step(self) -> float:
        snapshot = await self._registry.read_all()
        ring, now = snapshot.ring, self._runtime.now()
        self.ring, self.settled = ring, bool(ring and planning.is_settled(ring, snapshot))
        went_back = bool(ring and self._newest and ring.contradicts(self._newest))
        if ring and not went_back:
            self._newest = ring.id

        if not self._registry.leads(snapshot, self.session.lease):
            self.leading_since = math.inf
            if snapshot.leader is None:
                await self._registry.campaign(self._me, self.session.lease)
                return 0.0
            return math.inf
        if self.leading_since == math.inf:
            log.info("leading")
            self.leading_since = now

        if ring is None or went_back or _has_stranded_nodes(ring, snapshot):
            return await self._begin_cluster(snapshot)
        if self._passed == ring.id or barrier_passed(ring, snapshot):
            self._passed, self._orphaned_since = ring.id, math.inf
            return await self._change(ring, snapshot, now)
        if self._barrier_cannot_pass(ring, snapshot, now):
            return await self._begin_cluster(snapshot)
        return _LOOK_AGAIN

    async def _change(self, ring: Ring, snapshot: Snapshot, now: float) -> float:
        members = planning.next_members(ring, snapshot)
        if members is None:
            return math.inf
        lapsed = [member for member in ring.members if not snapshot.registration_of(member)]
        if lapsed and not self._may_remove(ring, now):
            return _LOOK_AGAIN
        # With no member in common, no barrier could stop old members that vouch for each other.
        if len(lapsed) == len(ring.members) and self._hears_from(lapsed, now):
            return _LOOK_AGAIN
        return await self._publish(
            snapshot, ring.successor(members, self._runtime.random_id()), lapsed
        )

    def _may_remove(self, ring: Ring, now: float) -> bool:
        """After an outage etcd may expire every lease at once, and nodes need time to return."""
        ttl = ring.lease_ttl
        return now - self.leading_since >= ttl and self.session.is_steady_for(ttl)

    def _hears_from(self, members: list[Member], now: float) -> bool:
        return any(
            now - self._heard_at.get(member.incarnation, -math.inf) < member.lease_ttl
            for member in members
        )

    def _barrier_cannot_pass(self, ring: Ring, snapshot: Snapshot, now: float) -> bool:
        """Whether all who could acknowledge for the ring before are gone for good."""
        witnesses = carried_over(ring) or list(ring.members)
        if any(map(snapshot.registration_of, witnesses)) or self._hears_from(witnesses, now):
            self._orphaned_since = math.inf
            return False
        self._orphaned_since = min(self._orphaned_since, now)
        return now - self._orphaned_since >= ring.lease_ttl and self._may_remove(ring, now)

    async def _begin_cluster(self, snapshot: Snapshot) -> float:
        members, old = planning.candidates(snapshot), snapshot.ring
        if not members:
            return math.inf
        stranded = any(other.stranded for other in snapshot.registrations.values())
        quarantine = 0.0
        if self._newest or stranded:
            quarantine = max(other.lease_ttl for other in (*members, *(old.members if old else ())))
        cells = len(old.owners) if old else self._settings.cells
        ring = Ring.first(self._runtime.random_id(), members, cells, quarantine)
        return await self._publish(snapshot, ring, [])

    async def _publish(self, snapshot: Snapshot, ring: Ring, lapsed: list[Member]) -> float:
        if await self._registry.publish(snapshot, ring, lapsed):
            self._orphaned_since = math.inf
            self.rings_published += 1
            log.info("epoch %d: %s", ring.id.epoch, _describe(ring))
        return 0.0


def _has_stranded_nodes(ring: Ring, snapshot: Snapshot) -> bool:
    return any(
        registration.stranded and registration.cluster == ring.id.cluster
        for registration in snapshot.registrations.values()
    )


def _describe(ring: Ring) -> str:
    changes = {
        "joined": [member for member in ring.members if member.joined == ring.id.epoch],
        "draining": [member for member in ring.members if member.draining],
        "left": list(ring.departed),
    }
    parts = [
        f"{what} {', '.join(member.id for member in members)}"
        for what, members in changes.items()
        if members
    ]
    return "; ".join([f"{len(ring.members)} members", *parts])
