"""Choosing each cell's replica."""

from collections import Counter
from dataclasses import replace

import pytest

from rjcache._core.cluster.pairing import choose_replicas
from rjcache._core.cluster.ring import DEFAULT_CELLS, Ring
from tests.coordinator.paired_rings import EPSILON, able, ids, paired, paired_ring
from tests.support import long
from tests.support.rings import CLUSTER

ONE_EACH = 10**6
each_zoning = pytest.mark.parametrize("zones", [1, 2, 3, ONE_EACH])


def zoned(count, zones):
    return [able(number, zone=f"zone {number % zones}") for number in range(count)]


def cells_for(count):
    """Few, where that leaves each member enough for the figures to be steady."""
    return 1024 if count < 100 else DEFAULT_CELLS


def assert_is_sound(ring):
    count, sizes = len(ring.members), Counter(member.zone for member in ring.members)
    for home, replica in zip(ring.owners, ring.replicas, strict=True):
        assert replica is not None and replica is not home
        assert replica.zone != home.zone or len(sizes) == 1
    # The cells of a zone with most of the members can go only to the few outside it.
    largest = max(sizes.values())
    forced = largest / (count - largest) if len(sizes) > 1 else 1
    busiest, mean = max(Counter(ring.replicas).values()), ring.cells / count
    assert busiest <= max((1 + EPSILON) * mean, forced * (mean + 1) + 1)
    # Or the leader would write another ring, and perhaps go on for ever.
    assert paired(ring, ring).replicas == ring.replicas


def moved(before, after):
    return sum(old != new for old, new in zip(ids(before), ids(after), strict=True)) / len(before)


@each_zoning
@pytest.mark.parametrize("count", [3, 4, 5, 10, long(100), long(1000)])
def test_replicas_are_in_other_zones_within_the_bound_and_final(count, zones):
    assert_is_sound(paired_ring(zoned(count, zones), cells_for(count)))


@each_zoning
@pytest.mark.parametrize(("count", "joins"), [(3, 9), long(100, 5), long(998, 2)])
def test_joins_keep_it_so_and_each_moves_about_the_newcomers_share(count, joins, zones):
    ring = paired_ring(zoned(count, zones), cells_for(count))
    for size in range(count + 1, count + joins + 1):
        before, ring = ring, paired(ring.successor(zoned(size, zones), size), ring)
        assert_is_sound(ring)
        assert 0.5 / size < moved(before.replicas, ring.replicas) < 2 / size


def test_a_second_zone_takes_every_replica_that_it_can():
    ring = paired_ring(zoned(3, 1))
    assert_is_sound(paired(ring.successor([*zoned(3, 1), able(3, zone="new")], 2), ring))


def test_replicas_follow_the_weights():
    ring = paired_ring([able(number, weight=1 + 2 * (number < 3)) for number in range(9)], 1500)
    for member, count in Counter(ring.replicas).items():
        assert 0.75 < count / (100 * member.weight) <= 1 + EPSILON


@each_zoning
def test_a_crash_moves_no_surviving_replica_and_its_load_falls_on_all(zones):
    ring = paired_ring(zoned(6, zones), 1024)
    dead, *rest = ring.members
    after = paired(ring.promotion(rest, 2), ring, may_move=False)
    for home, old, new in zip(ring.owners, ring.replicas, after.replicas, strict=True):
        assert new is not None
        assert dead in (home, old) or new.id == old.id
    heirs = {after.owners[cell].id for cell, home in enumerate(ring.owners) if home is dead}
    assert heirs == {member.id for member in rest if member.zone != dead.zone or zones == 1}


def test_a_member_that_restarts_keeps_no_replica_by_its_id():
    ring = paired_ring([able(0), able(1), able(2)])
    after = ring.successor([able(0), able(1), replace(able(2), incarnation=99)], 2)
    replicas = choose_replicas(after, ring, EPSILON, may_move=False)
    assert set(replicas) <= set(after.members)


@pytest.mark.parametrize("changes", [{"features": ()}, {"draining": True}], ids=str)
def test_an_older_or_draining_member_neither_has_nor_keeps_replicas(changes):
    ring = paired_ring(zoned(4, ONE_EACH))
    ring = paired(ring.successor([*zoned(3, ONE_EACH), able(3, **changes)], 2), ring)
    odd = ring.members[3]
    assert odd not in ring.replicas
    assert [replica is None for replica in ring.replicas] == [home is odd for home in ring.owners]
    assert paired(ring, ring).replicas == ring.replicas


@pytest.mark.parametrize("others", [[], [able(1, features=())]], ids=["alone", "beside an old one"])
def test_a_member_with_nobody_to_pair_with_has_replicas_on_and_none(others):
    ring = paired_ring([able(0), *others])
    assert ring.has_replicas and set(ring.replicas) == {None}
    assert paired(ring, ring).replicas == ring.replicas


def test_a_cut_moves_only_that_homes_replicas_off_that_member():
    ring = paired_ring(zoned(4, ONE_EACH))
    home, other, *_ = ring.members
    cuts = {(home.incarnation, other.incarnation)}
    after = choose_replicas(ring, ring, EPSILON, cuts, may_move=False)
    changes = zip(ring.owners, ring.replicas, after, strict=True)
    assert {(owner, old) for owner, old, new in changes if new is not old} == {(home, other)}
    assert (home, other) not in set(zip(ring.owners, after, strict=True))
    assert None not in after


def test_a_home_that_is_cut_off_from_other_zones_uses_its_own_and_then_none():
    ring = paired_ring([able(0, zone="a"), able(1, zone="a"), able(2, zone="b")])
    home, near, far = ring.members

    def replicas_of_home(*unreachable):
        cuts = {(home.incarnation, other.incarnation) for other in unreachable}
        chosen = choose_replicas(ring, ring, EPSILON, cuts, may_move=True)
        return {chosen[cell] for cell, owner in enumerate(ring.owners) if owner is home}

    assert replicas_of_home() == {far}
    assert replicas_of_home(far) == {near}
    assert replicas_of_home(far, near) == {None}


@pytest.mark.parametrize("cells", [1, 2, 5, 8, 13])
def test_the_choice_is_final_with_hardly_more_cells_than_members(cells):
    ring = paired(Ring.first(CLUSTER, zoned(8, 3), cells))
    assert None not in ring.replicas
    assert paired(ring, ring).replicas == ring.replicas
