"""A ring with replicas: its promotion after a crash, and its encoding."""

from collections import Counter
from dataclasses import replace

import pytest

from rjcache._core.cluster.ring import Ring, UnreadableRecord
from rjcache.v1 import control_pb2 as pb
from tests.coordinator.paired_rings import able, ids, paired, paired_ring
from tests.support.rings import ring_of


def test_a_promotion_gives_each_orphaned_cell_to_its_replica_and_moves_no_other():
    ring = paired_ring([able(number) for number in range(4)])
    dead, *rest = ring.members
    after = ring.promotion(rest, 2)
    for cell, (home, replica) in enumerate(zip(ring.owners, ring.replicas, strict=True)):
        found = after.owners[cell].id, *ids([after.donors[cell]]), after.since[cell]
        assert found == ((replica.id, replica.id, 2) if home is dead else (home.id, None, 1))
    assert (after.id.epoch, after.parent, ids(after.departed)) == (2, ring.id.nonce, [dead.id])


def test_cells_that_lose_their_replica_too_go_to_the_emptiest_and_have_no_donor():
    ring = paired_ring([able(number) for number in range(4)])
    dead, rest = ring.members[:2], ring.members[2:]
    after = ring.promotion(rest, 2)
    lost = [ring.owners[cell] in dead and ring.replicas[cell] in dead for cell in range(ring.cells)]
    assert any(lost)
    assert lost == [after.since[c] == 2 and after.donors[c] is None for c in range(ring.cells)]
    assert sorted(Counter(after.owners).values()) == [120, 120]


def test_a_member_that_has_restarted_inherits_nothing_as_home_or_replica():
    ring = paired_ring([able(number) for number in range(3)])
    after = ring.promotion([replace(able(1), incarnation=99), able(2)], 2)
    for cell, pair in enumerate(zip(ids(ring.owners), ids(ring.replicas), strict=True)):
        assert after.owners[cell].id == ("n2" if "n2" in pair else "n1")
        assert ids([after.donors[cell]]) == ["n2" if pair[1] == "n2" else None]


def test_a_zone_whose_members_lapse_one_by_one_loses_no_cell():
    ring = paired_ring([able(number, zone="ab"[number % 2]) for number in range(6)])
    keepers = [
        (home if home.zone == "b" else replica).id
        for home, replica in zip(ring.owners, ring.replicas, strict=True)
    ]
    for nonce, dead in enumerate(["n0", "n2", "n4"], start=2):
        rest = [member for member in ring.members if member.id != dead]
        ring = paired(ring.promotion(rest, nonce), ring, may_move=False)
    assert ids(ring.owners) == keepers


def test_replicas_zones_and_unevenness_survive_encoding():
    members = [able(0, zone="a"), able(1, zone="b"), able(2, features=())]
    ring = replace(paired_ring(members), is_uneven=True)
    decoded = Ring.decode(ring.encoded)
    assert set(ids(decoded.replicas)) == {"n0", "n1", None}
    assert ids(decoded.replicas) == ids(ring.replicas)
    assert [member.zone for member in decoded.members] == ["a", "b", ""]
    assert decoded.is_uneven
    for key in (b"%d" % number for number in range(20)):
        assert decoded.replica_of(key) is decoded.replicas[ring.cell_of(key)]


def test_replicas_that_are_off_differ_from_ones_that_nobody_can_keep():
    off, alone = (Ring.decode(ring.encoded) for ring in (ring_of("ab"), paired_ring([able(0)])))
    assert (off.has_replicas, alone.has_replicas) == (False, True)
    assert off.replica_of(b"key") is alone.replica_of(b"key") is None


@pytest.mark.parametrize(
    ("replicas", "cause"), [([1], "do not agree"), ([1] * 5, "do not agree"), ([3] * 4, "lacks")]
)
def test_damaged_replicas_are_refused(replicas, cause):
    message = pb.Ring.FromString(paired_ring([able(0), able(1)], 4).encoded)
    message.replicas[:] = replicas
    with pytest.raises(UnreadableRecord, match=cause):
        Ring.decode(message.SerializeToString())
