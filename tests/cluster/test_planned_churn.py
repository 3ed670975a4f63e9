"""Joins and drains cost no hits and cause no errors."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache import Client
from rjcache._tools.chaos import faults
from tests.support import wait_until
from tests.support.checked_load import KEYS, Probe, checked_load, errors, finish, homes, lost_keys
from tests.support.clusters import Cluster

pytestmark = [pytest.mark.cluster, pytest.mark.serial]


@pytest.fixture
def cluster():
    with Cluster(3, lease_ttl=5) as cluster:
        yield cluster


def test_three_nodes_become_four(cluster):
    with checked_load(cluster) as load, ThreadPoolExecutor(1) as thread:
        probe, before = Probe(load, cluster.url), homes(cluster, load.resident)
        joining = thread.submit(cluster.add_node)
        wait_until(lambda: len(cluster.ring().members) == 4, 60, "the new ring", interval=0.005)
        first_reads = probe.read(random.Random(0).sample(load.resident, KEYS))
        newcomer = joining.result()
        cluster.wait_stable()

        after = homes(cluster, load.resident)
        moved = [key for key in load.resident if after[key] != before[key]]
        assert {after[key] for key in moved} == {newcomer}
        assert len(moved) / KEYS == pytest.approx(0.25, abs=0.02)
        with Client(cluster.url) as client:
            held = {node.id: node.items for node in client.status().nodes}
        # The load's own few keys are the difference.
        shares = {id: list(after.values()).count(id) for id in cluster.node_ids}
        assert held == pytest.approx(shares, abs=50)

    assert sum(value is not None for value in first_reads.values()) >= 0.999 * KEYS
    assert len(lost_keys(load)) <= 0.001 * KEYS
    assert errors(load) == []


def test_every_node_in_turn_is_drained_and_replaced(cluster):
    with checked_load(cluster) as load:
        probe, originals = Probe(load, cluster.url), cluster.node_ids
        # However long the restarts take, some of these expire just after them.
        expiries = {}
        for ttl in range(1, 120):
            keys, now = [f"ttl:{ttl}:{number}" for number in range(20)], time.monotonic()
            assert probe.write(keys, ttl)
            expiries |= dict.fromkeys(keys, now + ttl)

        for node in originals:
            finish(faults.drain_node(cluster, node))
        cluster.wait_stable()
        assert set(cluster.node_ids).isdisjoint(originals)

        found = probe.read(list(expiries))
        # Each move may shorten a TTL by the time that it took. The checker objects to a longer one.
        now = time.monotonic()
        alive = [key for key, expiry in expiries.items() if expiry > now + 1]
        assert [key for key in alive if found[key] is None] == []
        next_to_go = alive[:20]
        time.sleep(max(0, expiries[next_to_go[0]] - time.monotonic()))
        wait_until(lambda: not any(probe.read(next_to_go).values()), what="their expiry")

    assert len(lost_keys(load)) <= 0.001 * KEYS
    assert errors(load) == []
