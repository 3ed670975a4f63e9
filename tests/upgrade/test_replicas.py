"""A cluster with replicas beside the releases that know nothing of them."""

import contextlib
import itertools
import json
import subprocess
from pathlib import Path

import pytest

from rjcache._net.etcd import read_ring
from rjcache._tools.chaos.redis_load import redis_callers
from tests.support.checked_load import KEYS, checked_load, lost_keys, wait_for_every_client
from tests.support.clusters import LEASE_TTL, PATIENCE, connect
from tests.support.replica_cluster import NODES, pair_of
from tests.upgrade.released_clients import clients_of
from tests.upgrade.releases import RELEASES, SECOND, THIS_CODE, MixedCluster

pytestmark = pytest.mark.cluster

# The default, and one in which a call could be sent again by the next ring.
TIMEOUTS = (1, 2.5 * LEASE_TTL)
# Both clients, over both transports, with each timeout.
CALLERS = 2 * 2 * len(TIMEOUTS)


def roll(cluster, release, load):
    """The coordinator goes in the middle, so that each release leads a mixed ring."""
    cluster.release = release
    for number, node in enumerate(cluster.node_ids):
        if number == NODES // 2:
            cluster.replace_coordinator()
        cluster.drain(node)
        cluster.add_node()
        cluster.wait_stable()
    wait_for_every_client(load)
    assert cluster.programs() == {release.python}


@pytest.mark.timeout(400)
def test_a_rollback_and_an_upgrade_lose_no_entry_and_read_none_stale():
    with MixedCluster(THIS_CODE, NODES, replicas=1, lease_ttl=3) as cluster:
        with (
            checked_load(cluster) as load,
            clients_of(SECOND, cluster, load.history, deletes_prefixes=True),
            redis_callers(cluster, load, seed=0),
        ):
            for release in (SECOND, THIS_CODE):
                roll(cluster, release, load)
                assert sum(value is not None for value in load.sweep().values()) == KEYS
        assert lost_keys(load) == set()

        # The replicas are back, and hold what was written while there were none.
        with connect(cluster.url) as cache:
            before = cache.get_many(load.resident)
            cluster.kill(cluster.node_ids[-1])
            assert len(before.items() & cache.get_many(load.resident).items()) == KEYS


@contextlib.contextmanager
def counting(release, cluster, keys, outcomes):
    settings = {"keys": keys, "urls": [cluster.url, cluster.grpc_url], "timeouts": TIMEOUTS}
    script = Path(__file__).with_name("released_counter.py")
    command = [release.python, "-P", script, json.dumps(settings)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sdk:
        try:
            assert sdk.stdout.readline() == b"ready\n"
            yield
            outcomes |= json.loads(sdk.communicate(timeout=PATIENCE)[0])
        finally:
            sdk.kill()


def assert_each_applied_at_most_once(key, outcomes):
    count = acknowledged = in_doubt = 0
    for outcome in outcomes:
        if isinstance(outcome, int):
            acknowledged += 1
            assert count < outcome <= acknowledged + in_doubt, (key, outcomes[-200:])
            count = outcome
        in_doubt += outcome == "maybe"


@pytest.fixture(scope="module")
def cluster():
    with MixedCluster(THIS_CODE, NODES, replicas=1, lease_ttl=LEASE_TTL) as cluster:
        yield cluster


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_released_sdk_never_counts_twice_while_a_replica_is_lost(cluster, fault):
    victim, outcomes = cluster.node_ids[-1], {}
    ring = read_ring(cluster._etcd_endpoints(), "default", PATIENCE)
    keys = (f"{fault}:{number}" for number in range(10_000))
    its_keys = (key for key in keys if pair_of(ring, key)[1] == victim)
    with contextlib.ExitStack() as clients:
        for release in RELEASES:
            share = list(itertools.islice(its_keys, CALLERS))
            clients.enter_context(counting(release, cluster, share, outcomes))
        getattr(cluster, fault)(victim)
        cluster.wait_stable()

    for key, seen in outcomes.items():
        assert_each_applied_at_most_once(key, seen)
    # Or no write was ever held for the replica, and there was nothing to send twice.
    assert any("maybe" in seen for seen in outcomes.values())
    with connect(cluster.url) as cache:
        assert cache.get_many(outcomes) == {key: seen[-1] for key, seen in outcomes.items()}
