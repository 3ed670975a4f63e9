import time
from collections import Counter

import pytest

from rjcache import Client, Unavailable
from rjcache.testing import LocalCluster
from tests.support import wait_until

pytestmark = pytest.mark.cluster


LEASE_TTL = 2


def test_a_crash_costs_one_nodes_share_until_its_lease_ends():
    values = {f"key:{number}": f"value {number}" for number in range(4000)}
    with LocalCluster(4, lease_ttl=LEASE_TTL) as cluster, Client(cluster.url) as client:
        client.put_many(values)
        victim = cluster.node_ids[1]
        homes = {key: client.locate(key).home for key in values}
        lost = {key: value for key, value in values.items() if homes[key] == victim}
        kept = {key: value for key, value in values.items() if homes[key] != victim}
        assert len(kept) / len(values) == pytest.approx(0.75, abs=0.03)

        killed_at = time.monotonic()
        cluster.kill(victim)
        assert client.get_many(values) == kept

        def the_lost_keys_are_put():
            try:
                client.put_many(lost)
            except Unavailable:
                return False
            return True

        wait_until(the_lost_keys_are_put)
        assert time.monotonic() - killed_at < LEASE_TTL + 2

        assert client.get_many(values) == values
        assert all(client.locate(key).home == homes[key] for key in kept)
        shares = Counter(client.locate(key).holder for key in lost)
        assert sorted(shares) == cluster.node_ids
        assert list(shares.values()) == pytest.approx([len(lost) / 3] * 3, rel=0.2)
