"""Small rings and registries."""

from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import Member, Ring
from rjcache.v1 import control_pb2 as pb

CLUSTER = 77


def member(name, run=0, **changes):
    fields = {"max_value": 2**20, "lease_ttl": 2.0, **changes}
    return Member(name, 1000 * run + ord(name), f"{name}:7400", f"{name}:7401", **fields)


def members(names):
    return [member(name) for name in names]


def ring_of(*memberships, cells=60):
    """`ring_of("ab", "abc")` is the ring at epoch 2, just after c has joined."""
    ring = Ring.first(CLUSTER, members(memberships[0]), cells)
    for nonce, names in enumerate(memberships[1:], start=2):
        ring = ring.successor(members(names), nonce)
    return ring


def registered(who, epoch, **changes):
    fields = {"cluster": CLUSTER, "seen": epoch, "acknowledged": epoch, "settled": epoch, **changes}
    return pb.Registration(
        member=(member(who) if isinstance(who, str) else who).to_message(), **fields
    )


def seen(name, epoch):
    return registered(name, epoch, acknowledged=0, settled=0)


def snapshot_of(ring, *registrations):
    return Snapshot(ring, None, {each.member.id: each for each in registrations}, {})
