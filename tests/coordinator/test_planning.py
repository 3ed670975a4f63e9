from rjcache_coordinator.core.planning import next_members
from tests.support.rings import member, registered, ring_of, seen, snapshot_of


def plan(ring, *registrations):
    members = next_members(ring, snapshot_of(ring, *registrations))
    return members and [each.id + "-" * each.draining for each in members]


def test_a_join_waits_for_the_hand_off_before_it_but_a_removal_does_not():
    ring = ring_of("ab", "abc")
    a, b, busy, d = registered("a", 2), registered("b", 2), seen("c", 2), seen("d", 2)
    assert plan(ring, a, b, busy, d) is None
    assert plan(ring, a, busy, d) == ["a", "c"]
    assert plan(ring, a, b, registered("c", 2), d) == ["a", "b", "c", "d"]


def test_a_drain_takes_two_epochs_and_never_empties_the_ring():
    ring, leaving = ring_of("ab"), member("b", draining=True)
    assert plan(ring, registered("a", 1), registered(leaving, 1)) == ["a", "b-"]
    assert plan(ring, registered(member("a", draining=True), 1), registered(leaving, 1)) is None
    ring = ring.successor([member("a"), leaving], 2)
    assert plan(ring, registered("a", 2), registered(leaving, 2)) == ["a"]
