"""Leases and watches that fail, and an etcd that forgets."""

import asyncio
import contextlib
import socket
import threading

import grpc
import pytest
from pyetcd import etcdrpc

from rjcache._core.cluster.etcd import Expected
from rjcache._net.channels import blocking_channel
from rjcache._net.framing import frame
from rjcache._tools.chaos.cluster import ETCD, ProxiedCluster
from rjcache.v1 import node_pb2 as pb
from tests.support import wait_until
from tests.support.clusters import (
    KEYS,
    LEASE_TTL,
    PATHS,
    PATIENCE,
    Cluster,
    all_set_to,
    connect,
    keys_at,
    on_the_wire,
    seconds_pass,
    values_read,
    write_through_trouble,
)
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


def test_watches_that_resume_behind_a_compaction_miss_nothing():
    with Cluster(2) as cluster:
        staying, leaving = cluster.node_ids
        watchers = (staying, "coordinator-0")
        for watcher in watchers:
            cluster.freeze(watcher)
        cluster.kill(leaving)
        wait_until(lambda: not cluster.lease_of(leaving), PATIENCE, "its lease to lapse", 0.1)
        with blocking_channel(cluster.etcd_address, None) as channel:
            store = etcdrpc.KVStub(channel)
            revision = store.Put(etcdrpc.PutRequest(key=b"other"), PATIENCE).header.revision
            store.Compact(etcdrpc.CompactionRequest(revision=revision, physical=True), PATIENCE)
        # The restart drops the events that were waiting in the watchers' sockets.
        cluster.replace_etcd(cluster.copy_etcd_data())
        for watcher in watchers:
            cluster.thaw(watcher)
        cluster.wait_stable(PATIENCE)
        assert [member.id for member in cluster.ring().members] == [staying]


def test_daemons_and_clients_get_past_a_frozen_member():
    with Cluster(1, etcd_members=3) as cluster:
        # Every daemon starts on the first member.
        cluster.freeze("etcd-0")
        newcomer = cluster.add_node()
        cluster.wait_stable(PATIENCE)
        with connect(cluster.etcd_url, timeout=3) as cache:
            write_through_trouble(cache, all_set_to("value"))
            assert newcomer in {cache.locate(key).holder for key in KEYS}


def test_a_node_whose_lease_is_revoked_joins_again():
    with Cluster(2) as cluster, connect(cluster.url) as cache, connect(cluster.url) as behind:
        node = cluster.node_ids[-1]
        write_through_trouble(behind, all_set_to("old"))
        lease = cluster.lease_of(node)
        cluster.ask_etcd(lambda etcd: etcd.revoke(lease))
        write_through_trouble(cache, all_set_to("new"))

        wait_until(lambda: cluster.lease_of(node) not in (None, lease), PATIENCE, "a new lease")
        cluster.wait_stable(PATIENCE)
        assert keys_at(cluster.ring(), node)
        assert values_read(behind) == {"new"}


def test_a_node_whose_lease_lapses_joins_again():
    with (
        ProxiedCluster(1, lease_ttl=LEASE_TTL) as cluster,
        connect(cluster.url) as cache,
        connect(cluster.url) as behind,
    ):
        node = cluster.add_node()
        keys = keys_at(cluster.ring(), node)
        write_through_trouble(behind, all_set_to("old", keys))
        cluster.proxy.cut(node, ETCD)
        cluster.wait_for_removal(node)
        # etcd has the new ring first. A write by the old one would go to the cut node, which
        # still serves on the other's vouch, and be lost with it.
        wait_until(lambda: node not in [each.id for each in cache.status().nodes], PATIENCE)
        write_through_trouble(cache, all_set_to("new", keys))
        assert values_read(behind, keys) <= {"new"}

        cluster.proxy.mend()
        cluster.wait_until_whole()
        assert keys_at(cluster.ring(), node) == keys
        assert behind.get_many(keys) == all_set_to("new", keys)


@contextlib.contextmanager
def flooding(address):
    """Sends reads without waiting for replies. Gives the sizes of what comes back."""
    wire, received = Wire(address), []
    wire.socket.settimeout(PATIENCE)
    reads = frame(wire.request(pb.OP_GET, keys=[on_the_wire("key")]).SerializeToString()) * 5000

    def send():
        with contextlib.suppress(OSError):
            while True:
                wire.socket.sendall(reads)

    def receive():
        with contextlib.suppress(OSError):
            while data := wire.socket.recv(2**20):
                received.append(len(data))

    threads = [threading.Thread(target=work) for work in (send, receive)]
    with wire:
        try:
            yield threads, received
        finally:
            wire.socket.shutdown(socket.SHUT_RDWR)
            for thread in threads:
                thread.join()


def test_a_saturated_node_keeps_its_lease():
    with Cluster(1) as cluster, contextlib.ExitStack() as stack:
        (node,) = cluster.node_ids
        lease, address = cluster.lease_of(node), cluster.addresses(node).direct
        floods = [stack.enter_context(flooding(address)) for _ in range(8)]
        for threads, _ in floods:
            for thread in threads:
                thread.start()
        over = seconds_pass(2.5 * LEASE_TTL)
        wait_until(lambda: over() or cluster.lease_of(node) != lease, PATIENCE, interval=0.25)
        assert cluster.lease_of(node) == lease
        assert all(received for _, received in floods)


@pytest.mark.parametrize("replacement", ["empty", "restored"])
def test_the_cluster_forms_again_on_an_etcd_that_has_forgotten(replacement):
    with Cluster(1) as cluster, contextlib.ExitStack() as stack:
        urls = (cluster.url, cluster.grpc_url, cluster.etcd_url)
        clients = [stack.enter_context(connect(url, timeout=1)) for url in urls]
        # This one's ring is the one in the backup.
        behind = stack.enter_context(connect(cluster.url))
        write_through_trouble(behind, all_set_to("old"))
        backup = cluster.copy_etcd_data() if replacement == "restored" else None
        cluster.add_node()
        for cache in clients:
            write_through_trouble(cache, all_set_to("new"))
        before = cluster.ring().id.cluster

        cluster.replace_etcd(backup)

        def a_new_cluster_forms():
            assert set().union(*map(values_read, clients)) <= {"new"}
            has_ring = cluster.ask_etcd(lambda etcd: etcd.read(PATHS.head))
            return has_ring and cluster.ring().id.cluster != before

        wait_until(a_new_cluster_forms, PATIENCE)
        cluster.wait_stable(PATIENCE)
        assert values_read(behind) <= {"new"}
        for number, cache in enumerate(clients):
            write_through_trouble(cache, all_set_to(number))
            assert behind.get_many(KEYS) == all_set_to(number)


@pytest.mark.long
def test_an_idle_connection_outlasts_one_that_pings():
    """This etcd's keep-alive period is a second, and it allows its callers one ping an hour."""
    strict = ["--grpc-keepalive-interval=1s", "--grpc-keepalive-min-time=1h"]
    pinging = [("grpc.keepalive_time_ms", 1000), ("grpc.http2.max_pings_without_data", 0)]

    def watch_while_pinging():
        request = etcdrpc.WatchRequest(create_request={"key": b"quiet"})
        with grpc.insecure_channel(cluster.etcd_address, pinging) as channel:
            list(etcdrpc.WatchStub(channel).Watch(iter([request]), PATIENCE))

    async def watch_idly(etcd):
        events = asyncio.Queue()
        watch = asyncio.create_task(etcd.watch("quiet", lambda: events.put_nowait(None)))
        await events.get()
        with pytest.raises(grpc.RpcError, match=r"(?i)too.many.pings"):
            await asyncio.to_thread(watch_while_pinging)
        assert not watch.done()
        await etcd.write({"quiet": b"no longer"}, Expected({}))
        await asyncio.wait_for(events.get(), PATIENCE)

    with Cluster(1) as cluster:
        cluster.replace_etcd(flags=strict)
        cluster.ask_etcd(watch_idly)
