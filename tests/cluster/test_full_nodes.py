import itertools
from collections import Counter

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import wait_until

pytestmark = pytest.mark.cluster


def items(client):
    return [node.items for node in client.status().nodes]


def keys_where(client, count, home_suits):
    candidates = (f"key:{number}" for number in itertools.count())
    suited = (key for key in candidates if home_suits(client.locate(key).home))
    return list(itertools.islice(suited, count))


def put_and_read_back(client, keys, limit):
    for key in keys:
        client.put(key, f"value of {key}")
    assert max(items(client)) <= limit
    assert sum(items(client)) == len(keys)
    assert [client.get(key) for key in keys] == [f"value of {key}" for key in keys]


def test_no_node_passes_its_limit_and_the_overflow_spreads():
    with (
        LocalCluster(8, max_items=55) as cluster,
        Client(cluster.url, timeout=5, strict=True) as client,
    ):
        put_and_read_back(client, [f"key:{number}" for number in range(400)], 55)
        client.clear()
        wait_until(lambda: not any(node.full for node in client.status().nodes), what="room")

        # By chance a node overflows by a handful, too few to tell spreading from a cascade.
        busy = cluster.node_ids[0]
        crowd = keys_where(client, 120, lambda home: home == busy)
        put_and_read_back(client, crowd + keys_where(client, 280, lambda home: home != busy), 55)
        holders = Counter(client.locate(key).holder for key in crowd)
        del holders[busy]
        assert holders.total() >= 120 - 55
        assert len(holders) >= 5
        assert max(holders.values()) < holders.total() / 2

        for number in range(5000):
            client.put(f"more:{number}", "value")
            if number % 100 == 0:
                assert client.get(f"more:{number}") == "value"
                assert max(items(client)) <= 55
        assert max(items(client)) <= 55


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
