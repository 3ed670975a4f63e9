"""One home is dead or frozen, but its lease is long enough to keep it in the ring."""

import asyncio
import contextlib
import logging

import pytest

from rjcache import AsyncClient, Client, Unavailable
from rjcache.testing import LocalCluster
from tests.support import wait_until
from tests.support.awaited import keys_by_home

pytestmark = pytest.mark.cluster


TIMEOUT = 0.25
NAMESPACE = "failures"


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(nodes=3, lease_ttl=300) as running:
        yield running


@pytest.fixture
def namespace():
    return NAMESPACE


@pytest.fixture(scope="module")
def homes(cluster):
    """Keys by node id, found while every node is alive."""
    with Client(cluster.url, namespace=NAMESPACE, timeout=20, strict=True) as cache:
        return keys_by_home(cache, 60)


@pytest.fixture(scope="module")
def victim(cluster, homes):
    node = cluster.node_ids[-1]
    cluster.kill(node)
    return node


@pytest.fixture
def lost_keys(homes, victim):
    return homes[victim]


@pytest.fixture
def survivor(homes, victim):
    return next(node for node in homes if node != victim)


@pytest.fixture
def live_keys(homes, survivor):
    return homes[survivor]


@contextlib.contextmanager
def frozen(cluster, node):
    cluster.freeze(node)
    try:
        yield
    finally:
        cluster.thaw(node)


def test_reads_of_a_dead_home_miss_and_are_logged_once(connect, lost_keys, live_keys, caplog):
    connect().put(live_keys[0], "alive")
    cache = connect(strict=False, timeout=TIMEOUT)
    wait_until(lambda: cache.get(live_keys[0]) == "alive")
    with caplog.at_level(logging.WARNING, "rjcache"):
        assert cache.get(lost_keys[0], "fallback") == "fallback"
        assert cache.get_versioned(lost_keys[1]) is None
        assert cache.get_many([*lost_keys, live_keys[0]]) == {live_keys[0]: "alive"}
    assert len([record for record in caplog.records if record.name.startswith("rjcache")]) == 1


def test_strict_reads_of_a_dead_home_raise(connect, lost_keys):
    cache = connect(timeout=TIMEOUT)
    for read in (cache.get, cache.get_versioned):
        with pytest.raises(Unavailable):
            read(lost_keys[0])


def test_writes_to_a_dead_home_raise_and_go_nowhere_else(connect, lost_keys, live_keys):
    observer, cache = connect(), connect(strict=False, timeout=0.05)
    observer.put(live_keys[0], 1)
    version = observer.get_versioned(live_keys[0]).version
    held = {node.id: node.items for node in observer.status().nodes}
    key = lost_keys[0]
    for write, *arguments in (
        (cache.put, key, 1),
        (cache.add, key, 1),
        (cache.replace, key, 1, version),
        (cache.incr, key),
        (cache.touch, key, 60),
        (cache.delete, key),
    ):
        with pytest.raises(Unavailable):
            write(*arguments)
    assert {node.id: node.items for node in observer.status().nodes} == held


def test_clear_is_not_acknowledged_without_every_member(connect, victim):
    with pytest.raises(Unavailable, match=victim):
        connect(strict=False, timeout=TIMEOUT).clear()


def test_a_batch_lists_its_failed_keys_as_given_and_does_the_rest(connect, lost_keys, live_keys):
    observer, cache = connect(), connect(timeout=TIMEOUT)
    lost = [lost_keys[0], lost_keys[1].encode()]
    batch = dict.fromkeys([lost[0], *live_keys, lost[1]], "new")
    for call, left in (
        (cache.put_many, live_keys),
        (cache.get_many, live_keys),
        (cache.delete_many, []),
    ):
        with pytest.raises(Unavailable) as caught:
            call(batch)
        assert caught.value.keys == lost
        assert observer.get_many(live_keys) == dict.fromkeys(left, "new")


def test_a_write_that_times_out_is_applied_at_most_once(connect, cluster, survivor, live_keys):
    counter, other = live_keys[:2]
    observer, cache = connect(), connect(strict=False, timeout=TIMEOUT)
    observer.put_many({counter: 0, other: "other"})
    wait_until(lambda: cache.get(other) == "other")
    with frozen(cluster, survivor):
        with pytest.raises(Unavailable, match="may"):
            cache.incr(counter)
        assert cache.get(counter, "missed") == "missed"
    wait_until(lambda: cache.get(other) is not None)
    assert cache.get(other) == "other"
    assert observer.get(counter) in (0, 1)


def test_no_later_call_gets_the_reply_to_a_cancelled_one(url, cluster, survivor, live_keys):
    async def scenario():
        async with AsyncClient(url, namespace=NAMESPACE, timeout=20, strict=True) as cache:
            await cache.put_many({key: key for key in live_keys})
            with frozen(cluster, survivor), pytest.raises(TimeoutError):
                await asyncio.wait_for(cache.get(live_keys[0]), 0.05)
            return [await cache.get(key) for key in live_keys[1:]]

    assert asyncio.run(scenario()) == live_keys[1:]
