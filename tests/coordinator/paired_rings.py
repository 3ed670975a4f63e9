"""Rings whose cells have replicas."""

from dataclasses import replace

from rjcache._core.cluster.pairing import choose_replicas
from rjcache._core.cluster.ring import Member, Ring
from rjcache.v1.control_pb2 import FEATURE_REPLICAS
from tests.support.rings import CLUSTER

EPSILON = 0.25


def able(number, **changes):
    fields = {"features": (FEATURE_REPLICAS,), "max_value": 2**20, "lease_ttl": 2.0, **changes}
    return Member(f"n{number}", number + 1, f"n{number}:7400", f"n{number}:7401", **fields)


def paired(ring, before=None, *, may_move=True):
    return replace(ring, replicas=choose_replicas(ring, before, EPSILON, may_move=may_move))


def paired_ring(members, cells=240):
    return paired(Ring.first(CLUSTER, members, cells))


def ids(members):
    return [member and member.id for member in members]
