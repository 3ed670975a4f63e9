"""Who the next ring's members are, given who is registered."""

from collections.abc import Sequence

from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import Member, Ring


def candidates(snapshot: Snapshot) -> list[Member]:
    """The registered nodes that mean to stay."""
    members = (snapshot.registrations[id_].member for id_ in sorted(snapshot.registrations))
    return [Member.from_message(member) for member in members if not member.draining]


def is_settled(ring: Ring, snapshot: Snapshot) -> bool:
    """Whether no registered member has a hand-off left."""
    return all(
        (registration.cluster, registration.settled) == ring.id[:2]
        for member in ring.members
        if (registration := snapshot.registration_of(member))
    )


def may_move_cells(ring: Ring, snapshot: Snapshot) -> bool:
    """Whether the next ring may make planned changes. With replicas, a crash is seen to first."""
    has_lapsed = not all(map(snapshot.registration_of, ring.members))
    return is_settled(ring, snapshot) and not (ring.has_replicas and has_lapsed)


def next_members(ring: Ring, snapshot: Snapshot) -> list[Member] | None:
    """The next ring's members, or None if the ring should stay as it is.

    A member that has lost its lease goes at once. Joins and drains wait until the ring has settled,
    so that a key is never more than one donor away. A ring that only restores the members'
    `features`, which an older leader drops, waits for that too.
    """
    registered = {
        member: registration
        for member in ring.members
        if (registration := snapshot.registration_of(member))
    }
    members = list(registered)
    newcomers = [new for new in candidates(snapshot) if new.incarnation not in ring.by_incarnation]
    if may_move_cells(ring, snapshot):
        planned = [
            Member.from_message(registration.member)
            for member, registration in registered.items()
            if not member.draining
        ]
        if _can_own_cells(planned + newcomers):
            members = planned + newcomers
    elif not _can_own_cells(members):
        members += newcomers
    if not _can_own_cells(members) or _roles(members) == _roles(ring.members):
        return None
    return members


def keeps_roles(ring: Ring, members: Sequence[Member]) -> bool:
    return _roles(members).keys() == _roles(ring.members).keys()


def _can_own_cells(members: list[Member]) -> bool:
    return not all(member.draining for member in members)


def _roles(members: Sequence[Member]) -> dict[tuple[int, bool], Sequence[int]]:
    """The features of each, by its incarnation and whether it is draining."""
    return {(member.incarnation, member.draining): member.features for member in members}
