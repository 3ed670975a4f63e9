import itertools
from collections import Counter

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import wait_until

pytestmark = pytest.mark.cluster

LIMIT = 55


def items(client):
    return [node.items for node in client.status().nodes]


def keys_where(client, count, home_suits):
    candidates = (f"key:{number}" for number in itertools.count())
    suited = (key for key in candidates if home_suits(client.locate(key).home))
    return list(itertools.islice(suited, count))


def put_all(client, keys):
    for key in keys:
        client.put(key, f"value of {key}")
    assert max(items(client)) <= LIMIT
    assert sum(items(client)) == len(keys)


def read_back(client, keys):
    assert [client.get(key) for key in keys] == [f"value of {key}" for key in keys]


@pytest.fixture
def client():
    """Of a new cluster. In a cleared one, load tables from before the clear would still arrive."""
    with (
        LocalCluster(8, max_items=LIMIT) as cluster,
        Client(cluster.url, timeout=5, strict=True) as client,
    ):
        yield client


def test_no_node_passes_its_limit(client):
    keys = [f"key:{number}" for number in range(400)]
    put_all(client, keys)
    read_back(client, keys)

    for number in range(5000):
        client.put(f"more:{number}", "value")
        if number % 100 == 0:
            assert client.get(f"more:{number}") == "value"
            assert max(items(client)) <= LIMIT
    assert max(items(client)) <= LIMIT


def test_the_overflow_of_one_node_spreads_over_the_others(client):
    # By chance a node overflows by a handful, too few to tell spreading from a cascade.
    busy = client.status().nodes[0].id
    crowd = keys_where(client, 120, lambda home: home == busy)
    keys = crowd + keys_where(client, 280, lambda home: home != busy)
    put_all(client, keys)

    # Before any read, since a read brings a value home if the bound has risen meanwhile.
    holders = Counter(client.locate(key).holder for key in crowd)
    del holders[busy]
    assert holders.total() >= len(crowd) - LIMIT
    assert len(holders) >= 5
    assert max(holders.values()) < holders.total() / 2
    read_back(client, keys)


def test_a_spilled_value_comes_home_when_there_is_room():
    with (
        LocalCluster(3, max_items=20) as cluster,
        Client(cluster.url, timeout=5, strict=True) as client,
    ):
        home = cluster.node_ids[0]
        keys = keys_where(client, 24, lambda found: found == home)
        for key in keys:
            client.put(key, key)
        spilled = next(key for key in keys if client.locate(key).holder != home)
        version = client.get_versioned(spilled).version
        assert client.locate(spilled).holder not in (home, None)

        client.delete_many([key for key in keys if key != spilled])

        # Otherwise the read could slip in under the bound of the fuller cluster.
        def the_bound_has_followed_the_load_down():
            node = next(node for node in client.status().nodes if node.id == home)
            return not node.full and node.item_bound is not None and node.item_bound < 10

        def a_read_brings_it_home():
            assert client.get(spilled) == spilled
            return client.locate(spilled).holder == home

        wait_until(the_bound_has_followed_the_load_down)
        wait_until(a_read_brings_it_home)
        assert client.get_versioned(spilled).version == version
        wait_until(lambda: sum(items(client)) == 1, what="the holder to release its copy")
