"""Replicas through cuts, drains, rolls and a lost zone, on a cluster that mixes the two stores."""

import time

import pytest

from rjcache_node.core.store.choice import is_compiled
from tests.support import wait_until
from tests.support.clusters import LEASE_TTL, PATIENCE, connect
from tests.support.replica_cluster import ReplicatedCluster
from tests.support.replica_load import assert_none, lossless_load
from tests.support.replica_losses import assert_refused, outage, survive

pytestmark = [pytest.mark.cluster, pytest.mark.serial]

STORES = ("auto", "cachetools")
# Enough that a replica takes a while to fill.
BALLAST = {f"ballast:{number}": number for number in range(8000)}


@pytest.fixture(scope="module")
def shared():
    with ReplicatedCluster(stores=STORES, lease_ttl=LEASE_TTL) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    shared.restore()
    with connect(shared.url) as cache:
        cache.put_many(BALLAST)
    return shared


def ballast_lost(cluster):
    with connect(cluster.url) as cache:
        return len(BALLAST.items() - cache.get_many(BALLAST).items())


def pairs(cluster):
    ring = cluster.ring()
    return {(home.id, replica.id) for home, replica in zip(ring.owners, ring.replicas, strict=True)}


def test_members_that_are_cut_from_each_other_get_other_replicas(cluster):
    members, (one, other) = cluster.node_ids, cluster.node_ids[-2:]
    cut = {(one, other), (other, one)}
    assert cut <= pairs(cluster)
    with outage(cluster, lambda *pair: pair in cut) as load:
        cluster.proxy.cut(one, other)
        cut_at = time.monotonic()
        wait_until(lambda: not cut & pairs(cluster), PATIENCE, "other pairs", interval=0.1)
        cluster.wait_stable()
    assert_refused(load, load.written_keys(lambda *pair: pair in cut), cut_at, LEASE_TTL)
    assert sorted(member.id for member in cluster.ring().members) == sorted(members)

    cluster.kill(one)
    cluster.wait_stable()
    load.assert_nothing_lost()
    assert ballast_lost(cluster) == 0


def test_a_drain_ends_only_once_a_crash_would_lose_nothing(cluster):
    _, leaving, one, other = cluster.node_ids
    # Each is given some of the other's cells to keep, and cannot be filled until a later ring.
    cluster.proxy.cut(one, other)
    cluster.drain(leaving)
    cluster.kill(one)
    cluster.wait_stable()
    assert ballast_lost(cluster) == 0


def test_each_step_of_a_roll_waits_for_whole_replicas(cluster):
    with lossless_load(cluster) as load:
        for old in cluster.node_ids[-2:]:
            cluster.drain(old)
            new = cluster.start_node()
            wait_until(lambda new=new: cluster.is_ready(new), PATIENCE, "readiness")
            assert cluster.nodes()[new].replicated
    assert_none(load.failures())
    assert ballast_lost(cluster) == 0


def test_replicas_are_turned_off_and_on_under_load(cluster):
    def held():
        nodes = cluster.nodes().values()
        return sum(node.items for node in nodes), sum(node.replica_items for node in nodes)

    with lossless_load(cluster) as load:
        cluster._restart_coordinators(replicas=0)
        cluster.wait_stable()
        wait_until(lambda: held()[1] == 0, PATIENCE, "the replicas to be dropped")
        load.wait_for_writes()
        cluster._restart_coordinators(replicas=1)
        cluster.wait_stable()
    assert_none(load.failures())
    items, replica_items = held()
    assert items == replica_items

    cluster.kill(cluster.node_ids[-1])
    cluster.wait_stable()
    load.assert_nothing_lost()
    assert ballast_lost(cluster) == 0


def test_a_whole_zone_is_lost_at_once():
    # Each zone has both stores, so each store is the replica of both.
    with ReplicatedCluster(zones="aabb", stores=STORES, lease_ttl=LEASE_TTL) as cluster:
        nodes = cluster.nodes().values()
        zone = [node for node in nodes if node.zone == "b"]
        assert len({node.store for node in zone}) == 1 + is_compiled()
        survive(cluster, cluster.kill, *(node.id for node in zone))
