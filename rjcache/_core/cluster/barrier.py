"""Rule 4: when the cells that moved in a ring may be served by their new owners."""

from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import Member, Ring


def carried_over(ring: Ring) -> list[Member]:
    """The members that this ring shares with the one before."""
    return [member for member in ring.members if member.joined < ring.id.epoch]


def barrier_passed(ring: Ring, snapshot: Snapshot) -> bool:
    """Whether nobody can still be serving by an older ring."""
    cluster, epoch, _ = ring.id
    # A member that has settled in its new cells saw it pass, whoever has died since.
    for member in ring.gainers:
        registration = snapshot.registration_of(member)
        if registration and (registration.cluster, registration.settled) == (cluster, epoch):
            return True

    has_seen, has_acknowledged = set(), set()
    for member in (*ring.members, *ring.departed):
        registration = snapshot.registration_of(member)
        if registration is None:
            continue
        if registration.cluster != cluster or registration.seen < epoch:
            return False
        has_seen.add(member)
        if registration.acknowledged >= epoch:
            has_acknowledged.add(member)

    shared = carried_over(ring)
    if not shared:
        return bool(has_seen) and has_seen == has_acknowledged
    if has_seen.issuperset([*shared, *ring.departed]):
        return True
    # Someone has lost its lease unaware, and may be serving on the vouches of the others. It needs
    # all of them, so one whose vouches have run out is enough to stop it.
    return not has_acknowledged.isdisjoint(shared)
