"""Members that still have their leases, though neither their partners nor the leader hears them.

Pairing such a one's cells otherwise would leave them with no replica, and a home that hardly anyone
can reach. So it is removed as if it had lapsed, and its replicas take over.
"""

from dataclasses import replace

from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import Member, Ring
from rjcache_coordinator.core.replicas import cuts_in
from rjcache_coordinator.core.reports import Reports

# In lease TTLs. It is less than the one after which a home lists a replica as unreachable.
_SILENCE = 0.75


class Isolation:
    def __init__(self, reports: Reports) -> None:
        self._reports = reports
        self._isolated: dict[int, Member] = {}

    def note(self, ring: Ring, snapshot: Snapshot) -> None:
        """Call it only once this leader has had time to hear from everyone."""
        for cut in cuts_in(ring, snapshot):
            ends = [ring.by_incarnation[end] for end in cut if end in ring.by_incarnation]
            silent = list(filter(self._is_silent, ends))
            # If neither end is heard, the fault may be the leader's.
            if len(ends) > len(silent) == 1:
                self._isolated[silent[0].incarnation] = silent[0]

    def screen(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot without their registrations. They stay out until they report again."""
        self._isolated = {
            incarnation: member
            for incarnation, member in self._isolated.items()
            if snapshot.registration_of(member) and self._is_silent(member)
        }
        if not self._isolated:
            return snapshot
        ids = {member.id for member in self._isolated.values()}
        kept = {id_: each for id_, each in snapshot.registrations.items() if id_ not in ids}
        return replace(snapshot, registrations=kept)

    def _is_silent(self, member: Member) -> bool:
        return not self._reports.has_heard(member, member.lease_ttl * _SILENCE)
