import pytest

from rjcache._core.cluster.barrier import barrier_passed
from tests.support.rings import registered, ring_of, seen, snapshot_of


def acknowledged(name, epoch):
    return registered(name, epoch, settled=0)


@pytest.mark.parametrize(
    ("registrations", "passes"),
    [
        ([seen("a", 2), seen("b", 2), seen("c", 2)], True),
        ([acknowledged("a", 2), acknowledged("b", 1), acknowledged("c", 2)], False),
        # b has lost its lease, and a may have vouched for it.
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
