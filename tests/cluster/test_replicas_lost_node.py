"""With replicas, a lost node costs no acknowledged write and no read. All is at its default."""

import pytest

from tests.support.replica_cluster import ReplicatedCluster
from tests.support.replica_losses import survive

pytestmark = [pytest.mark.cluster, pytest.mark.serial]


@pytest.fixture(scope="module")
def shared():
    with ReplicatedCluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    shared.restore()
    return shared


@pytest.mark.parametrize("fault", ["freeze", "partition", "isolate"])
def test_a_node_that_is_away_and_returns_costs_nothing(cluster, fault):
    survive(cluster, getattr(cluster, fault), cluster.node_ids[-1], then=cluster.restore)


def test_a_crash_costs_nothing_and_nor_does_a_second_once_replicas_are_whole(cluster):
    first = survive(cluster, cluster.kill, cluster.node_ids[-1])
    survive(cluster, cluster.kill, cluster.node_ids[-1])
    # Its settled keys have had no write since before the first crash, so only a fill saves them.
    first.assert_nothing_lost()
