import itertools
from collections import defaultdict

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import wait_until


def items(client):
    return [node.items for node in client.status().nodes]


def test_no_node_passes_its_limit_and_the_overflow_spreads():
    values = {f"key:{number}": f"value {number}" for number in range(400)}
    with (
        LocalCluster(8, max_items=55) as cluster,
        Client(cluster.url, timeout=5, strict=True) as client,
    ):
        for key, value in values.items():
            client.put(key, value)
        assert max(items(client)) <= 55
        assert sum(items(client)) == 400

        holders = defaultdict(list)
        for location in map(client.locate, values):
            if location.holder != location.home:
                holders[location.home].append(location.holder)
        assert len(set(max(holders.values(), key=len))) >= 3
        assert {key: client.get(key) for key in values} == values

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
        candidates = (f"key:{number}" for number in itertools.count())
        keys = list(itertools.islice((k for k in candidates if client.locate(k).home == home), 24))
        for key in keys:
            client.put(key, key)
        spilled = next(key for key in keys if client.locate(key).holder != home)
        version = client.get_versioned(spilled).version
        assert client.locate(spilled).holder not in (home, None)

        client.delete_many([key for key in keys if key != spilled])

        def a_read_brings_it_home():
            assert client.get(spilled) == spilled
            return client.locate(spilled).holder == home

        wait_until(a_read_brings_it_home)
        assert client.get_versioned(spilled).version == version
        wait_until(lambda: sum(items(client)) == 1, what="the holder to release its copy")
