"""What the scenarios of replicas begin with."""

import functools

from tests.simulation.cluster import TTL
from tests.simulation.rules.stage import needs as needs_in_any_cluster

needs = functools.partial(needs_in_any_cluster, replicas=True)


def with_a_replica(stage, ttl=None, max_items=None):
    """Returns a home, its replica, and a key that both have."""
    home, replica = stage.start(2, max_items)
    key = stage.key(home)
    home.put(key, "old", ttl)
    assert replica.get_as_replica(key) == "old"
    return home, replica, key


def make_it_drop_its_entries(stage, node, partner, third):
    """It stays a member, but it is fenced when it hears of a removal, and so trusts nothing."""
    stage.crash(third)
    reads = stage.hold_replies("read", to=node)
    stage.wait_until(lambda: partner.has_ring_of(node, partner))
    stage.wait(TTL / 4)
    reads.release()
    stage.wait_until_replicated()


def with_a_third_node(stage):
    """Returns a home, the replica of a key that both have, another node, and the key."""
    nodes = stage.start(3)
    key = stage.key(nodes[0])
    home, replica = stage.home_and_replica(key)
    home.put(key, "old")
    (third,) = set(nodes) - {home, replica}
    return home, replica, third, key
