import pytest

from rjcache._core.cluster.barrier import barrier_passed
from rjcache_coordinator.core.planning import next_members
from rjcache_node.core.state.fence import Fence, trusted_until
from tests.unit.builders import member, registered, ring_of, snapshot_of


def seen(name, epoch):
    return registered(name, epoch, acknowledged=0, settled=0)


def acknowledged(name, epoch):
    return registered(name, epoch, settled=0)


@pytest.mark.parametrize(
    ("registrations", "passes"),
    [
        ([seen("a", 2), seen("b", 2), seen("c", 2)], True),
        ([acknowledged("a", 2), acknowledged("b", 1), acknowledged("c", 2)], False),
        # b has lost its lease, and a may have given it its word.
        ([seen("a", 2), acknowledged("c", 2)], False),
        ([acknowledged("a", 2), seen("c", 2)], True),
        # a and b have both lost theirs, and may be vouching for each other.
        ([acknowledged("c", 2)], False),
        ([registered("c", 2)], True),
    ],
)
def test_the_barrier_when_c_joins(registrations, passes):
    ring = ring_of("ab", "abc")
    assert barrier_passed(ring, snapshot_of(ring, *registrations)) is passes


def test_the_barrier_waits_for_a_removed_member_that_has_registered_again():
    ring = ring_of("ab", "a")
    assert not barrier_passed(ring, snapshot_of(ring, acknowledged("a", 2), seen("b", 1)))
    assert barrier_passed(ring, snapshot_of(ring, acknowledged("a", 2), seen("b", 2)))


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


def open_fence(until):
    fence = Fence()
    fence.lease_holds(until, now=0)
    fence.start_afresh()
    return fence


def test_a_lease_is_trusted_from_the_asking_less_a_margin():
    fence = open_fence(trusted_until(sent=100, duration=10))
    assert (fence.is_open(108.9), fence.is_open(109)) == (True, False)


def test_words_keep_an_open_fence_open_without_a_lease():
    fence = open_fence(until=5)
    fence.vouched(until=9, now=4)
    fence.lease_lost(now=6)
    assert (fence.is_open(8), fence.is_open(9)) == (True, False)


def test_a_closed_fence_needs_both_a_lease_and_words():
    fence = open_fence(until=5)
    fence.vouched(until=20, now=6)
    assert not fence.is_open(6)
    fence.lease_holds(until=20, now=7)
    assert not fence.is_open(7)
    fence.vouched(until=20, now=8)
    assert fence.is_open(8)
