"""Reads and writes need neither etcd nor a coordinator."""

import time

import pytest

from rjcache._tools.chaos import faults
from rjcache._tools.chaos.cluster import ClusterForLoad
from rjcache._tools.chaos.run import with_recovery
from tests.support.checked_load import (
    Probe,
    checked_load,
    errors,
    finish,
    lost_keys,
    wait_for_every_client,
)

pytestmark = [pytest.mark.cluster, pytest.mark.serial]


LEASE_TTL = 2


def test_all_of_etcd_is_frozen_for_five_leases():
    with (
        ClusterForLoad(3, lease_ttl=LEASE_TTL, etcd_members=3) as cluster,
        checked_load(cluster) as load,
    ):
        steps = faults.freeze_etcd(cluster, "")
        next(steps)
        time.sleep(2 * LEASE_TTL)
        wait_for_every_client(load)
        for url in (cluster.url, cluster.grpc_url):
            newcomer = Probe(load, url)
            assert newcomer.write([url])
            assert newcomer.read([url])[url]
        finish(with_recovery(steps, cluster, load))
        # Leases from before the outage run out, and then a leader may remove members.
        time.sleep(2 * LEASE_TTL)
        cluster.wait_until_whole()

    assert lost_keys(load) == set()
    assert errors(load) == []


def test_a_standby_takes_over_and_no_coordinator_is_needed_meanwhile():
    with (
        ClusterForLoad(3, lease_ttl=LEASE_TTL, coordinators=2) as cluster,
        checked_load(cluster) as load,
    ):
        first, steps = cluster.leader(), faults.kill_coordinator(cluster, "")
        next(steps)
        killed_at = time.monotonic()
        standby = cluster.leader()
        takeover = time.monotonic() - killed_at
        assert takeover < LEASE_TTL + 2
        assert standby != first

        cluster.kill(standby)
        time.sleep(1.5 * LEASE_TTL)
        wait_for_every_client(load)

        latest = cluster.add_coordinator()
        assert cluster.leader() == latest
        finish(with_recovery(steps, cluster, load))

    assert lost_keys(load) == set()
    assert errors(load) == []
