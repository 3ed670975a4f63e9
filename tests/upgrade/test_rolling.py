"""A loaded cluster goes from each release to this code and back, one daemon at a time."""

import contextlib

import pytest

from rjcache import Client
from rjcache._tools.chaos.redis_load import redis_callers
from tests.support.checked_load import (
    KEYS,
    checked_load,
    lost_keys,
    wait_for_every_client,
)
from tests.upgrade.released_clients import clients_of
from tests.upgrade.releases import FIRST, RELEASES, THIS_CODE, MixedCluster

pytestmark = pytest.mark.cluster


NODES = 3


def roll(cluster, release, load):
    """As Kubernetes does: a node drains and then restarts, and a coordinator is replaced."""
    cluster.release = release
    for node in cluster.node_ids:
        cluster.drain(node)
        cluster.add_node()
        cluster.wait_stable()
        wait_for_every_client(load)
    cluster.replace_coordinator()


@pytest.mark.timeout(400)
@pytest.mark.parametrize("old", RELEASES, ids=lambda release: release.name)
def test_an_upgrade_and_a_rollback_lose_no_entry_and_read_none_stale(old):
    options = {"deletes_prefixes": old is not FIRST}
    # There is room to spare, but the bound is so tight that some values spill.
    with (
        MixedCluster(old, NODES, max_items=4 * KEYS, epsilon=0) as cluster,
        Client(cluster.url, timeout=10) as cache,
        checked_load(cluster, **options) as load,
        contextlib.ExitStack() as others,
    ):
        for release in RELEASES:
            others.enter_context(clients_of(release, cluster, load.history, **options))
        if old is not FIRST:
            others.enter_context(redis_callers(cluster, load, seed=0))
        for release in (THIS_CODE, old):
            roll(cluster, release, load)
            assert cluster.programs() == {release.python}
            running = [(node.version, node.store) for node in cache.status().nodes]
            assert running == [(release.version, release.store)] * NODES
            found = load.sweep()
            assert sum(value is not None for value in found.values()) == KEYS
    assert lost_keys(load) == set()


def test_this_code_has_a_version_of_its_own():
    assert THIS_CODE.version not in {release.version for release in RELEASES}
