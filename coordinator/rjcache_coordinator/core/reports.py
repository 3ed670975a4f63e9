"""Taking the nodes' load reports, and answering them all at each heartbeat."""

import math

from rjcache._core.cluster.loads import REPORT_INTERVAL
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.runtime import Runtime
from rjcache.v1 import control_pb2 as pb
from rjcache_coordinator.core.load_table import judge
from rjcache_coordinator.core.settings import Settings

# A large cluster is asked to report less often, so that one core keeps up.
_REPORTS_A_SECOND = 1000
# Seconds. It must stay under the two seconds for which a node waits for its answer.
_LONGEST_INTERVAL = 1.5
# A report is overdue after this many intervals.
_OVERDUE = 2.5


class Reports:
    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        self._runtime = runtime
        self._settings = settings
        self._judged = runtime.signal()
        self.interval = REPORT_INTERVAL
        self.received = 0
        # By incarnation.
        self._loads: dict[int, pb.Load] = {}
        self._heard_at: dict[int, float] = {}
        self.allowances: dict[int, pb.Allowance] = {}

    async def answer(self, load: pb.Load, ring: Ring | None) -> pb.Allowance:
        self.received += 1
        self._heard_at[load.incarnation] = self._runtime.now()
        if ring and load.incarnation in ring.by_incarnation:
            self._loads[load.incarnation] = load
            await self._judged.wait(2 * self.interval)
        allowance = self.allowances.get(load.incarnation) or pb.Allowance()
        allowance.interval = self.interval
        return allowance

    def has_heard(self, member: Member, within: float) -> bool:
        return self._runtime.now() - self._heard_at.get(member.incarnation, -math.inf) < within

    def any_overdue(self, ring: Ring) -> bool:
        return not all(self.has_heard(each, _OVERDUE * self.interval) for each in ring.members)

    def quiet_for(self, ring: Ring) -> float:
        """Seconds since the members' last report if all are overdue, and otherwise 0.

        Infinity if no report of theirs is remembered, as after two lease TTLs.
        """
        latest = max(self._heard_at.get(member.incarnation, -math.inf) for member in ring.members)
        seconds = self._runtime.now() - latest
        return seconds if seconds >= _OVERDUE * self.interval else 0.0

    def judge(self, ring: Ring | None, *, settled: bool) -> None:
        members, settings = ring.by_incarnation if ring else {}, self._settings
        self._loads = {key: load for key, load in self._loads.items() if key in members}
        takers = [load for key, load in self._loads.items() if not members[key].draining]
        # A value that spills has no replica, so with replicas only a hard limit makes one spill.
        settled = settled and len(takers) == len(members) and not (ring and ring.has_replicas)
        self.allowances = judge(takers, settings.epsilon, settled=settled, lending=settings.lending)
        self._judged.notify()

        oldest = self._runtime.now() - 2 * max(ring.lease_ttl if ring else 0, settings.lease_ttl)
        self._heard_at = {key: at for key, at in self._heard_at.items() if at > oldest}
        wanted = len(self._heard_at) / _REPORTS_A_SECOND
        self.interval = min(max(wanted, REPORT_INTERVAL), _LONGEST_INTERVAL)
