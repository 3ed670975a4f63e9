"""The cluster that the benchmarks of replicas run on, and where it keeps a key."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

from benchmarks.figures import Effort, is_quick, key
from rjcache._core.cluster.ring import Ring
from rjcache._core.keys import prefix_for, qualify
from rjcache._net.etcd import read_ring
from rjcache.testing import LocalCluster

NODES = 4
PATIENCE = 120

C = TypeVar("C", bound=LocalCluster)


def replicated(kind: type[C], effort: Effort, **options: Any) -> C:
    if is_quick(effort):
        options["lease_ttl"] = 2
    return kind(NODES, replicas=1, **options)


def current_ring(cluster: LocalCluster) -> Ring:
    ring = read_ring(cluster._etcd_endpoints(), "default", PATIENCE)
    assert ring is not None
    return ring


def has_left(cluster: LocalCluster, node: str) -> bool:
    return all(member.id != node for member in current_ring(cluster).members)


def pair_of(ring: Ring, name: str) -> tuple[str, str]:
    """The ids of its home and its replica."""
    qualified = qualify(prefix_for(b""), name)
    replica = ring.replica_of(qualified)
    assert replica is not None, "the ring has no replica for a key"
    return ring.home(qualified).id, replica.id


def keys_where(ring: Ring, is_wanted: Callable[[str, str], bool], count: int) -> list[str]:
    """`is_wanted` is given a key's home and replica."""
    names = (name for name in map(key, itertools.count()) if is_wanted(*pair_of(ring, name)))
    return list(itertools.islice(names, count))
