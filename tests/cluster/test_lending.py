"""Hot keys on eight real nodes. `pytest -s` prints the figures."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import grpc
import pytest
import redis

from rjcache import Client
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from tests.support import wait_until
from tests.support.skewed_traffic import (
    KEYS,
    MOST_OVER_MEAN,
    Traffic,
    busiest_over_mean,
    eight_nodes,
    nodes_with,
    one_hot,
    uniform,
    zipf,
)

pytestmark = pytest.mark.cluster


HOT = KEYS[0]


@pytest.fixture(scope="module")
def cluster():
    with eight_nodes() as cluster:
        yield cluster


@pytest.fixture
def watcher(cluster):
    """A patient client, given once earlier tests' loans are over."""
    with Client(cluster.url, timeout=10) as client:
        wait_until(
            lambda: not nodes_with(client, "lent") and not nodes_with(client, "borrowed"),
            timeout=20,
            what="earlier loans to end",
        )
        yield client


@pytest.fixture
def clients(cluster):
    """With the default timeout."""
    with ExitStack() as stack:
        yield [stack.enter_context(Client(cluster.url)) for _ in range(3)]


def wait_for_borrowers(watcher):
    def several_borrowers():
        borrowers = list(nodes_with(watcher, "borrowed"))
        return len(borrowers) >= 4 and borrowers

    return wait_until(several_borrowers)


def values_seen(clients, key):
    """Each client reads often enough to give every node its turn."""
    with ThreadPoolExecutor(len(clients)) as threads:
        reads = threads.map(lambda client: {client.get(key) for _ in range(16)}, clients)
        return set().union(*reads)


@contextmanager
def over_redis(cluster):
    with redis.Redis.from_url(cluster.redis_url) as client:
        yield client.get, client.set


@contextmanager
def over_plain_grpc(cluster):
    address = cluster.grpc_url.partition("://")[2].split(",")[0]
    with grpc.insecure_channel(address) as channel:
        stub = cache_pb2_grpc.CacheStub(channel)
        yield (
            lambda key: stub.Get(cache_pb2.GetRequest(key=key)).value,
            lambda key, value: stub.Put(cache_pb2.PutRequest(key=key, value=value)),
        )


@pytest.mark.parametrize("way_in", [over_redis, over_plain_grpc])
def test_reads_that_a_node_routes_go_to_borrowers_and_writes_recall_them(cluster, watcher, way_in):
    key = f"hot {way_in.__name__}".encode()
    with way_in(cluster) as (get, put):

        def borrowers_answer(value):
            assert {get(key) for _ in range(200)} == {value}
            return len(nodes_with(watcher, "borrowed")) >= 4

        for value in (b"first", b"second", b"third"):
            put(key, value)
            wait_until(lambda value=value: borrowers_answer(value), 30, "borrowers", interval=0)


def test_the_bound_holds_for_one_hot_key_and_again_when_it_changes(cluster, watcher):
    first_home = watcher.locate(HOT).home
    second = next(key for key in KEYS if watcher.locate(key).home != first_home)
    second_home = watcher.locate(second).home
    with Traffic(cluster.url, one_hot(HOT)) as traffic:
        traffic.wait_out_settling()
        assert busiest_over_mean(watcher) <= MOST_OVER_MEAN
        assert nodes_with(watcher, "lent") == {first_home: 1}

        traffic.change(one_hot(second))
        traffic.wait_out_settling()
        assert busiest_over_mean(watcher) <= MOST_OVER_MEAN

        def only_the_new_key_has_copies():
            borrowed = nodes_with(watcher, "borrowed")
            return (
                nodes_with(watcher, "lent") == {second_home: 1}
                and second_home not in borrowed
                and set(borrowed.values()) == {1}
            )

        wait_until(only_the_new_key_has_copies)
    assert traffic.misses == 0


def test_the_bound_holds_for_zipf_reads(cluster, watcher):
    with Traffic(cluster.url, zipf) as traffic:
        traffic.wait_out_settling()
        assert busiest_over_mean(watcher) <= MOST_OVER_MEAN
    assert traffic.misses == 0


def test_every_client_reads_a_write_to_a_lent_key_at_once(cluster, watcher, clients):
    with Traffic(cluster.url, one_hot(HOT)):
        for number in range(9):
            wait_for_borrowers(watcher)
            clients[number % len(clients)].put(HOT, number)
            assert values_seen(clients, HOT) == {number}


def test_a_write_outwaits_a_frozen_borrower_within_the_default_timeout(cluster, watcher, clients):
    with Traffic(cluster.url, one_hot(HOT)):
        clients[0].put(HOT, "old")
        wait_for_borrowers(watcher)
        assert values_seen(clients, HOT) == {"old"}
        frozen = wait_for_borrowers(watcher)[0]
        cluster.freeze(frozen)
        try:
            start = time.monotonic()
            clients[0].put(HOT, "new")
            print(f"the write took {time.monotonic() - start:.2f} s")
            assert values_seen(clients, HOT) == {"new"}
        finally:
            cluster.thaw(frozen)
        assert values_seen([watcher, *clients], HOT) == {"new"}


@pytest.mark.parametrize(
    ("draw", "write_share", "is_skewed"),
    [(uniform, 0.0, False), (one_hot(HOT), 0.2, True)],
    ids=["uniform traffic", "a key written often"],
)
def test_nothing_is_lent(cluster, watcher, draw, write_share, is_skewed):
    with Traffic(cluster.url, draw, write_share), ThreadPoolExecutor(1) as thread:
        measuring = thread.submit(busiest_over_mean, watcher)

        def watched_throughout():
            assert nodes_with(watcher, "lent") == {}
            return measuring.done()

        wait_until(watched_throughout, timeout=60, interval=0.1)
        assert (measuring.result() > MOST_OVER_MEAN) == is_skewed
