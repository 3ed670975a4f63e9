"""When replicas call for a new ring, and what that ring is."""

import itertools
from collections import Counter

import pytest

from rjcache._core.cluster.ring import Ring
from rjcache_coordinator.core.planning import next_members
from rjcache_coordinator.core.replicas import Need, Replicas
from rjcache_coordinator.core.settings import Settings
from tests.coordinator.paired_rings import able, ids, paired_ring
from tests.support.rings import CLUSTER, registered, snapshot_of

ON, OFF = Replicas(Settings(replicas=1)), Replicas(Settings())
MEMBERS = [able(number, zone="ab"[number % 2]) for number in range(4)]


def snapshot(ring, members=None, **first_ones_changes):
    first, *rest = members or ring.members
    epoch = ring.id.epoch
    others = (registered(member, epoch) for member in rest)
    return snapshot_of(ring, registered(first, epoch, **first_ones_changes), *others)


def following(replicas, ring, snapshot):
    members = next_members(ring, snapshot) or ring.members
    return replicas.successor(ring, members, snapshot, ring.id.epoch + 1)


def test_turning_them_on_or_off_takes_one_ring_that_can_wait_and_moves_no_cell():
    ring = Ring.first(CLUSTER, MEMBERS, 240)
    assert OFF.need(ring, snapshot(ring)) is Need.NONE
    for replicas in (ON, OFF):
        assert replicas.need(ring, snapshot(ring, settled=0)) is Need.NONE
        assert replicas.need(ring, snapshot(ring)) is Need.SOME
        ring = following(replicas, ring, snapshot(ring))
        assert ring.has_replicas == (replicas is ON)
        assert set(ring.since) == {1}
        assert replicas.need(ring, snapshot(ring)) is Need.NONE


def test_a_ring_read_back_from_etcd_needs_no_other():
    ring = Ring.decode(ON.paired(Ring.first(CLUSTER, MEMBERS, 240)).encoded)
    assert ring.has_replicas
    assert ON.need(ring, snapshot(ring)) is Need.NONE


@pytest.mark.parametrize("replicas", [ON, OFF], ids=["on", "just turned off"])
def test_a_crash_is_a_promotion(replicas):
    ring = paired_ring(MEMBERS)
    dead, *rest = ring.members
    promoted = following(replicas, ring, snapshot(ring, rest))
    pairs = zip(ring.owners, ring.replicas, strict=True)
    assert ids(promoted.owners) == ids(replica if home is dead else home for home, replica in pairs)
    assert not promoted.is_uneven


def test_an_uneven_promotion_is_dealt_again_once_it_has_settled():
    ring = paired_ring(MEMBERS[:3])
    # All the cells of a zone go to the one member outside it.
    promoted = following(ON, ring, snapshot(ring, ring.members[1:]))
    assert promoted.is_uneven
    assert ON.need(promoted, snapshot(promoted, settled=0)) is Need.NONE
    assert ON.need(promoted, snapshot(promoted)) is OFF.need(promoted, snapshot(promoted))
    assert ON.need(promoted, snapshot(promoted)) is Need.URGENT

    dealt = following(ON, promoted, snapshot(promoted))
    assert list(Counter(dealt.owners).values()) == [120, 120]
    assert not dealt.is_uneven
    assert ON.need(dealt, snapshot(dealt)) is Need.NONE


def test_a_promotion_says_so_if_any_ring_is_to_follow_it():
    """Nodes would otherwise say that they are replicated just before their replicas moved."""
    followed = 0
    for count, zones, cells in itertools.product(range(3, 8), range(1, 4), (24, 60)):
        members = [able(number, zone=f"z{number % zones}") for number in range(count)]
        ring = ON.paired(Ring.first(CLUSTER, members, cells))
        for dead in ring.members:
            rest = [member for member in ring.members if member is not dead]
            promoted = following(ON, ring, snapshot(ring, rest))
            assert promoted.is_uneven or ON.need(promoted, snapshot(promoted)) is Need.NONE
            followed += promoted.is_uneven and not ON._has_overloaded(promoted)
    assert followed


def test_a_ring_that_is_only_for_replicas_moves_no_cell():
    ring = paired_ring(MEMBERS)
    promoted = following(ON, ring, snapshot(ring, ring.members[1:]))
    assert len(set(Counter(promoted.owners).values())) > 1
    cut = {"unreachable": [promoted.members[1].incarnation]}
    parted = following(ON, promoted, snapshot(promoted, **cut))
    assert ids(parted.replicas) != ids(promoted.replicas)
    assert parted.since == promoted.since


def test_a_join_waits_for_the_ring_after_a_crash():
    ring = paired_ring(MEMBERS)
    present = [*ring.members[1:], able(4, zone="a")]
    promoted = following(ON, ring, snapshot(ring, present))
    assert ids(promoted.members) == ["n1", "n2", "n3"]
    joined = following(ON, promoted, snapshot(promoted, present))
    assert set(ids(joined.owners)) == set(ids(joined.replicas)) == {"n1", "n2", "n3", "n4"}


def test_a_cut_pair_is_parted_at_once_though_the_ring_cannot_settle():
    ring = paired_ring(MEMBERS)
    home, replica, neighbour, _ = ring.members
    assert ON.need(ring, snapshot(ring, unreachable=[neighbour.incarnation])) is Need.NONE

    cut = {"unreachable": [replica.incarnation], "settled": 0}
    assert ON.need(ring, snapshot(ring, **cut)) is Need.URGENT
    parted = following(ON, ring, snapshot(ring, **cut))
    assert ids(parted.owners) == ids(ring.owners)
    assert (home.id, replica.id) not in zip(ids(parted.owners), ids(parted.replicas), strict=True)
    assert ON.need(parted, snapshot(parted, **cut)) is Need.NONE


def test_a_ring_that_works_round_a_cut_is_uneven_until_that_is_mended():
    """Nodes would otherwise say that they are replicated while a zone held both copies."""
    ring = paired_ring(MEMBERS[:3])
    cut = {"unreachable": [ring.members[1].incarnation]}
    parted = following(ON, ring, snapshot(ring, **cut))
    assert parted.is_uneven
    assert ON.need(parted, snapshot(parted, **cut)) is Need.NONE
    assert ON.need(parted, snapshot(parted)) is Need.URGENT

    mended = following(ON, parted, snapshot(parted))
    assert ids(mended.replicas) != ids(parted.replicas)
    assert mended.since == ring.since
    assert not mended.is_uneven
    assert ON.need(mended, snapshot(mended)) is Need.NONE


def test_it_is_uneven_only_if_the_mend_would_move_a_replica():
    found = set()
    for count, zones in itertools.product(range(2, 8), range(1, 4)):
        ring = paired_ring([able(number, zone=f"z{number % zones}") for number in range(count)])
        cut = snapshot(ring, unreachable=[ring.members[1].incarnation])
        parted = following(ON, ring, cut)
        mended = following(ON, parted, snapshot(parted))
        assert parted.is_uneven == (ids(mended.replicas) != ids(parted.replicas))
        found.add(parted.is_uneven)
    assert found == {False, True}


@pytest.mark.parametrize("count", [-1, 2])
def test_only_none_or_one_is_allowed(count):
    with pytest.raises(ValueError, match="--replicas must be 0 or 1"):
        Settings(replicas=count)
