"""Crowds of callers on a small, full node whose memory is capped at the size that is advised."""

import contextlib
import select
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import overload
from benchmarks.crowds import Crowd
from benchmarks.overload import CONTAINER, LARGE, LISTENERS
from rjcache import Client
from rjcache._daemon.running import allow_many_files
from rjcache._net.addresses import split_address
from tests.daemons.security.secured import SERVER_NAME, Authority
from tests.node.redis.nodes import RedisCluster
from tests.support import wait_until
from tests.support.clusters import Cluster
from tests.support.resp import encode
from tests.support.stores import needs_compiled
from tests.support.wire import Wire

pytestmark = [pytest.mark.cluster, pytest.mark.serial]

# Their replies would take 480 MiB.
HERD = 60


@pytest.fixture(scope="module", params=LISTENERS)
def listener(request):
    return request.param


@pytest.fixture(scope="module")
def node(listener):
    with overload.stage(listener) as stage:
        yield stage


def assert_bore_it(outcome):
    assert (outcome.unserved, outcome.ring_changes) == (0, 0)
    assert outcome.peak <= CONTAINER


@needs_compiled
@pytest.mark.parametrize("values", [1, 5])
def test_a_herd_on_large_values_is_served(node, listener, values):
    assert_bore_it(node.herd(listener, HERD, values))


@needs_compiled
def test_a_caller_that_comes_after_a_herd_does_not_wait_for_most_of_it(node, listener):
    herd, served, newcomer = 200, [], []
    (key,) = node.store(1, LARGE)
    dialect = node.dialects[listener]

    def greet_behind_the_herd():
        overload.greet_anew(dialect)
        return len(served)

    def is_answered(size, _last):
        if not newcomer:
            newcomer.append(pool.submit(greet_behind_the_herd))
        if size > LARGE:
            served.append(size)
        return size > LARGE

    with ThreadPoolExecutor(1) as pool, Crowd(dialect.address, herd) as crowd:
        assert crowd.ask([[dialect.gets([key])]], is_answered) == herd
    assert newcomer[0].result() < herd / 2


@needs_compiled
def test_a_herd_on_values_of_middling_size_is_served(node, listener):
    assert_bore_it(node.herd(listener, 400, 20, 250_000))


@needs_compiled
def test_a_herd_that_is_forwarded_or_that_writes_is_served(node, listener):
    if listener != "direct":
        assert_bore_it(node.herd(listener, HERD, forwarded=True))
        assert_bore_it(node.batches(listener, 400))
    assert_bore_it(node.writers(listener, HERD))


@needs_compiled
def test_those_that_do_not_read_are_evicted_and_others_are_served(node, listener):
    before = node.evictions()

    def until_some_are_evicted():
        wait_until(lambda: node.evictions() > before, 30, "an eviction")

    assert_bore_it(node.slow_readers(listener, HERD, until_some_are_evicted, 5, LARGE))


def test_a_flood_of_requests_does_not_starve_the_lease():
    """Each connection's turn is short. All of them together would last longer than the lease."""
    allow_many_files()
    with Cluster(1, lease_ttl=2) as cluster, Client(cluster.url, timeout=30) as cache:
        cache.put("kept", 1)
        epoch, flood = cache.status().epoch, b"INFO none\r\n" * 200 + b"PING\r\n"
        with Crowd(cluster._redis_address("node-0"), 2000) as crowd:
            assert crowd.ask([[flood]], lambda _, last: last.endswith(b"+PONG\r\n")) == 2000
        assert (cache.status().epoch, cache.get("kept")) == (epoch, 1)
        assert "WARNING etcd" not in cluster.log("node-0")


def test_a_caller_with_one_request_is_served_beside_many_long_pipelines():
    allow_many_files()
    pipelines = [
        [b"".join(encode("INCR", f"{caller}:{key}") for key in range(1000)) + encode("PING")]
        for caller in range(200)
    ]
    with (
        Cluster(2) as cluster,
        Client(cluster.url, strict=True) as cache,
        Crowd(cluster._redis_address("node-0"), len(pipelines)) as crowd,
        ThreadPoolExecutor(1) as pool,
    ):
        key = next(key for key in map(str, range(100)) if cache.locate(key).home == "node-0")
        cache.put(key, "served")
        flood = pool.submit(crowd.ask, pipelines, lambda _, last: last.endswith(b"+PONG\r\n"))
        while not flood.done():
            assert cache.get(key) == "served"
        assert flood.result() == len(pipelines)


def test_a_crowd_that_sends_and_hangs_up_does_not_starve_the_lease():
    allow_many_files()
    with (
        Cluster(1, lease_ttl=2) as cluster,
        Client(cluster.url, timeout=30) as cache,
        contextlib.ExitStack() as stack,
    ):
        cache.put("kept", 1)
        epoch, address = cache.status().epoch, split_address(cluster._redis_address("node-0"))
        callers = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(2000)]
        for caller in callers:
            caller.sendall(b"INFO none\r\n" * 400 + b"PING\r\n")
            caller.shutdown(socket.SHUT_WR)
        for caller in callers:
            with caller.makefile("rb") as replies:
                assert replies.read().endswith(b"+PONG\r\n")
        assert (cache.status().epoch, cache.get("kept")) == (epoch, 1)
        assert "WARNING etcd" not in cluster.log("node-0")


def test_a_burst_of_tls_handshakes_does_not_starve_the_lease(tmp_path):
    allow_many_files()
    authority, sent = Authority(tmp_path, SERVER_NAME), ssl.MemoryBIO()
    with pytest.raises(ssl.SSLWantReadError):
        ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), sent, False, "any").do_handshake()
    with RedisCluster(1, authority.variables(), authority.tls(), lease_ttl=2) as cluster:
        epoch = cluster.ring().id.epoch
        with Crowd(cluster._redis_address("node-0"), 1500) as crowd:
            # By then the node has accepted the others, and they can all begin at once.
            with cluster.caller() as caller:
                assert caller.ask("PING") == "PONG"
            assert crowd.ask([[sent.read()]], lambda _size, _last: True) == 1500
        assert cluster.ring().id.epoch == epoch
        assert "WARNING etcd" not in cluster.log("node-0")


def test_slow_uploads_at_a_home_do_not_hold_up_what_other_nodes_forward():
    with RedisCluster(2, max_memory="32MiB") as cluster, contextlib.ExitStack() as stack:
        (key,), caller = cluster.keys_at("node-1", 1), stack.enter_context(cluster.caller())
        # One takes the room, and the other the overdraft.
        wires = [stack.enter_context(Wire(cluster.addresses("node-1").direct)) for _ in range(2)]
        for wire in wires:
            wire.socket.sendall((10 * 2**20 - 4).to_bytes(4))
        wait_until(lambda: cluster.metrics("node-1")["buffer_bytes"] >= 20 * 2**20, what="claims")
        caller.send(encode("SET", key, bytes(400_000)))
        while not select.select([caller.socket], [], [], 0.1)[0]:
            # Just enough not to be evicted.
            for wire in wires:
                wire.socket.sendall(bytes(2**16))
        assert caller.receive() == "OK"
