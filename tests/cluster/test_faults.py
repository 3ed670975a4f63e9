"""The faults that the other files leave, on the command's cluster, where values spill."""

import itertools
import random

import pytest

from rjcache._tools.chaos import faults
from rjcache._tools.chaos.run import cluster_for, with_recovery
from tests.support import wait_until
from tests.support.checked_load import KEYS, checked_load, errors, finish, homes, lost_keys

pytestmark = pytest.mark.cluster


def suffer(fault, cluster, load):
    """Returns the errors that it caused."""
    before = len(load.history.errors)
    finish(with_recovery(fault(cluster, cluster.node_ids[0]), cluster, load))
    return errors(load)[before:]


@pytest.mark.serial
def test_nothing_is_lost_with_etcds_leader_or_in_a_drain_right_after_a_join():
    with cluster_for(KEYS) as cluster, checked_load(cluster) as load:
        assert suffer(faults.join_node, cluster, load) == []
        assert suffer(faults.kill_etcd_member, cluster, load) == []
    assert len(lost_keys(load)) <= 0.001 * KEYS


@pytest.mark.serial
def test_nothing_is_stale_when_a_node_is_cut_off_from_clients_or_from_another_node():
    with cluster_for(KEYS) as cluster, checked_load(cluster) as load:
        node = cluster.node_ids[0]
        assert any(node in error for error in suffer(faults.cut_clients_from_node, cluster, load))
        assert len(lost_keys(load)) <= 0.001 * KEYS

        suffer(faults.cut_node_from_node, cluster, load)
    # The half of the drained node's share that could not be handed over.
    assert 0.1 * KEYS < len(lost_keys(load)) < 0.25 * KEYS


@pytest.mark.serial
def test_nothing_is_stale_when_a_node_that_clients_can_reach_loses_its_place():
    with cluster_for(KEYS) as cluster, checked_load(cluster) as load:
        shares = set()
        cuts = {"node-0": faults.cut_node_from_etcd, "node-1": faults.isolate_node}
        for node, fault in cuts.items():
            shares |= {key for key, home in homes(cluster, load.resident).items() if home == node}
            finish(with_recovery(fault(cluster, node), cluster, load))
    assert shares <= lost_keys(load)


@pytest.mark.serial
def test_a_ring_cut_off_from_etcd_with_its_leader_is_not_replaced_while_it_serves():
    with cluster_for(KEYS) as cluster, checked_load(cluster) as load:
        ring, steps = cluster.ring(), faults.cut_ring_from_etcd(cluster, cluster.node_ids[0])
        *_, started = itertools.islice(steps, 3)
        log = cluster.folder / f"{started.split()[-1]}.log"

        def the_newcomer_says_why_it_waits():
            assert cluster.ring().id == ring.id
            return "still be serving, cut off from etcd: node-0, node-1, node-2" in log.read_text()

        wait_until(the_newcomer_says_why_it_waits, 30, interval=0.2)
        finish(with_recovery(steps, cluster, load))
    assert len(lost_keys(load)) <= 0.001 * KEYS


def test_a_seed_fixes_the_order_and_every_fault_comes_once_a_round():
    def two_rounds(seed):
        return list(itertools.islice(faults.schedule(random.Random(seed)), 2 * len(faults.FAULTS)))

    order = two_rounds(1)
    assert set(order[: len(faults.FAULTS)]) == set(order[len(faults.FAULTS) :]) == {*faults.FAULTS}
    assert order == two_rounds(1) != two_rounds(2)
