"""When members are absent: whether to remove them yet, and whether to leave the ring alone.

Members that pause or lose etcd together lapse one by one, and come back one by one. Removing the
first would lose its entries for nothing, in a ring that the others cannot even read.
"""

import math
from collections.abc import Collection

from rjcache._core.cluster.ring import Member, Ring
from rjcache_coordinator.core.reports import Reports
from rjcache_coordinator.core.roll_call import RollCall

# In lease TTLs. Renewals are a fifth of one apart, so members lapse or return within this.
_SPREAD = 0.5


class Absences:
    def __init__(self, reports: Reports, roll_call: RollCall) -> None:
        self._reports = reports
        self._roll_call = roll_call
        self._all_absent_at = self._any_absent_at = -math.inf
        self._first_lapse_at = math.inf

    def note(self, ring: Ring, lapsed: list[Member], now: float) -> None:
        """After every read of etcd, even if no member has lapsed."""
        self._first_lapse_at = min(self._first_lapse_at, now) if lapsed else math.inf
        if len(lapsed) == len(ring.members) or 0 < self._reports.quiet_for(ring) < math.inf:
            self._all_absent_at = now
        if lapsed or self._reports.any_overdue(ring):
            self._any_absent_at = now

    def may_remove(
        self, ring: Ring, lapsed: list[Member], now: float, unreachable: Collection[int] = ()
    ) -> bool:
        """`unreachable` are the incarnations that some member has long failed to reach."""
        spread = ring.lease_ttl * _SPREAD
        if now - self._all_absent_at < spread:
            return False
        if any(member.incarnation in unreachable for member in lapsed):
            return True
        # A member that serves on vouches has lost only etcd. Its keys lose nothing while the leader
        # waits to see whether the others follow.
        is_early = now - self._first_lapse_at < spread
        return not (is_early and all(self._may_be_serving(each, ring) for each in lapsed))

    def is_calm(self, ring: Ring, now: float) -> bool:
        """Whether all have been present for a lease TTL, so that none is still fenced by a pause.

        A new ring would cost a fenced member its witness, and so its entries.
        """
        return now - self._any_absent_at >= ring.lease_ttl

    def _may_be_serving(self, member: Member, ring: Ring) -> bool:
        if not self._reports.has_heard(member, ring.lease_ttl * _SPREAD):
            return False
        self._roll_call.ask(member, ring)
        return not self._roll_call.has_stopped(member, since=self._first_lapse_at)
