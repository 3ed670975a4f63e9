"""A node of another cluster takes over an address, as it may where addresses are reused."""

import copy

import pytest

from rjcache import Client, Unavailable
from rjcache._core.cluster.ring import Member
from rjcache._core.routing.seeds import Identity
from rjcache._tools.chaos.cluster import ProxiedCluster
from rjcache._tools.chaos.proxy import Route
from rjcache.testing import LocalCluster
from tests.support import wait_until
from tests.support.clusters import LONG_LEASE_TTL, PATIENCE, connect, succeeds
from tests.support.rings import ring_of


@pytest.mark.cluster
@pytest.mark.parametrize("name", ["other", "default"])
def test_a_client_keeps_to_its_cluster(name):
    with ProxiedCluster(1, lease_ttl=LONG_LEASE_TTL) as ours, pytest.MonkeyPatch.context() as patch:
        (node,) = ours.ring().members
        etcd_url = ours.etcd_url
        by_etcd, by_address, by_name = (
            Client(url, strict=True, timeout=0.3)
            for url in (etcd_url, ours.url, f"{ours.url}/default")
        )
        for cache in (by_etcd, by_address, by_name):
            wait_until(lambda cache=cache: succeeds(cache.put, "key", "ours"), PATIENCE, "a put")
        patch.setattr("rjcache.testing._cluster._CLUSTER", name)
        with LocalCluster(1) as theirs, connect(theirs.url) as observer:
            observer.put("key", "theirs")
            ours.proxy.forward(node.address, Route(theirs.url.removeprefix("rjcache://"), "theirs"))
            ours.kill(node.id)

            # etcd knows its own members. Without it, a new cluster of that name is followed.
            loyal = [by_etcd, Client(etcd_url, strict=True, timeout=0.3)]
            if name == "other":
                loyal += [by_address, by_name, copy.copy(by_address)]
            for cache in loyal:
                with pytest.raises(Unavailable):
                    cache.put("key", "astray")
                with pytest.raises(Unavailable):
                    cache.put("key", "astray")
            assert observer.get("key") == "theirs"
            for cache in {by_address, by_name} - set(loyal):
                wait_until(lambda cache=cache: succeeds(cache.get, "key"), PATIENCE, "a get")


def test_a_node_that_gives_no_name_is_taken_only_on_etcds_word_or_if_none_is_known():
    ring = ring_of("ab")
    in_url = [Member("address", 0, "address", "address")]
    assert Identity().objection(ring, "", in_url) == ""
    assert Identity("default").objection(ring, "", ring.members) == ""
    assert "upgrade" in Identity("default").objection(ring, "", in_url)
