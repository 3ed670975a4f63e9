"""Keys that move, and a node that sleeps through its own removal."""

import pytest

from rjcache._net.framing import frame
from rjcache.v1 import node_pb2 as pb
from tests.support import wait_until
from tests.support.clusters import (
    KEYS,
    LONG_LEASE_TTL,
    PATIENCE,
    Cluster,
    all_set_to,
    connect,
    keys_at,
    on_the_wire,
    values_read,
    write_through_trouble,
)
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


def test_a_key_that_churn_moves_to_and_fro_has_its_last_value():
    with Cluster(1, lease_ttl=LONG_LEASE_TTL) as cluster, connect(cluster.url) as cache:
        cache.put_many(all_set_to("first at A"))
        visitor = cluster.add_node()
        moving = keys_at(cluster.ring(), visitor)
        rewritten, deleted = moving[::2], moving[1::2]
        cache.put_many(all_set_to("at B", moving))

        cluster.drain(visitor)
        assert cache.get_many(moving) == all_set_to("at B", moving)
        cache.put_many(all_set_to("back at A", rewritten))
        cache.delete_many(deleted)

        cluster.restart_node(visitor)
        assert keys_at(cluster.ring(), visitor) == moving
        assert cache.get_many(moving) == all_set_to("back at A", rewritten)


def test_a_key_that_a_full_home_moves_to_and_fro_has_its_last_value():
    with (
        Cluster(2, max_items=20, lease_ttl=LONG_LEASE_TTL) as cluster,
        connect(cluster.url) as cache,
    ):
        home, other = cluster.node_ids
        key, *fillers = keys_at(cluster.ring(), home)[:23]

        def rewrite(value, holder):
            def it_lands_there():
                cache.put(key, value)
                return cache.locate(key).holder == holder

            wait_until(it_lands_there, PATIENCE)
            assert cache.get(key) == value

        def fill_the_home():
            for filler in fillers:
                cache.put(filler, "filler")

        fill_the_home()
        rewrite("at B", other)
        cache.delete_many(fillers)
        rewrite("back at A", home)

        # A walk that went on past a full home would now find what B once held.
        cache.delete(key)
        fill_the_home()
        assert cache.get(key) is None
        rewrite("at B again", other)


def test_a_node_that_wakes_after_its_lease_serves_nothing_old():
    with Cluster(1) as cluster, connect(cluster.url) as behind:
        survivor, sleeper = cluster.node_ids[0], cluster.add_node()
        keys = keys_at(cluster.ring(), sleeper)
        write_through_trouble(behind, all_set_to("old", keys))
        with Wire(cluster.addresses(sleeper).direct) as wire:
            read = wire.request(pb.OP_GET, keys=map(on_the_wire, keys))
            assert all(b"old" in result.value for result in wire.ask(read).results)

            cluster.freeze(sleeper)
            cluster.wait_stable(PATIENCE)
            with connect(f"rjcache://{cluster.addresses(survivor).direct}") as writer:
                write_through_trouble(writer, all_set_to("new", keys))
            # This waits in the socket, so the node sees it before any news from etcd.
            wire.socket.sendall(frame(read.SerializeToString()))
            cluster.thaw(sleeper)
            assert not any(b"old" in result.value for result in wire.receive().results)

        assert values_read(behind, KEYS) <= {"new"}
        cluster.wait_stable(PATIENCE)
        assert keys_at(cluster.ring(), sleeper) == keys
        assert behind.get_many(keys) == all_set_to("new", keys)
