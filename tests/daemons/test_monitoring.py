"""Metrics, health and logs, read from real daemons as an operator's tools read them."""

import contextlib
import os
import re
import signal
import socket

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rjcache import Client, Unavailable
from rjcache._core.sizes import format_size
from rjcache._net.addresses import split_address
from tests.daemons.test_alerts import DASHBOARD, RULES
from tests.daemons.watched import COORDINATOR, MAX_ITEMS, NODE, NOT_READY, READY, Watched
from tests.support import ROOT, wait_until
from tests.support.clusters import LONG_LEASE_TTL, Cluster

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster():
    with Watched() as cluster:
        yield cluster


@pytest.fixture
def cache(cluster):
    with Client(cluster.url, timeout=5, strict=True) as cache:
        yield cache


def test_idle_connections_do_not_make_a_probe_fail(cluster):
    address = split_address(cluster._http[NODE])
    with contextlib.ExitStack() as stack:
        *_, probe = (stack.enter_context(socket.create_connection(address, 10)) for _ in range(70))
        probe.sendall(b"GET /healthz HTTP/1.1\r\n\r\n")
        assert probe.recv(1024).startswith(b"HTTP/1.1 200")


def test_the_rules_the_dashboard_and_the_page_name_real_metrics_and_the_page_names_all(cluster):
    families = cluster.families(NODE) + cluster.families(COORDINATOR)
    served = {sample.name for family in families for sample in family.samples}
    pattern = re.compile(r"rjcache_(?:node|coordinator)_\w+")
    for path in (RULES, DASHBOARD):
        assert set() < set(re.findall(r"rjcache_\w+", path.read_text())) <= served
    assert set(pattern.findall((ROOT / "docs/reference/metrics.md").read_text())) == {
        re.sub(r"_(bucket|count|sum|created)$", "", name)
        for name in served
        if name.startswith("rjcache_")
    }


def test_requests_move_the_metrics_and_log_nothing(cluster, cache):
    logged, before = cluster.messages(NODE), cluster.metrics(NODE)
    cache.put("counted", b"x" * 1000)
    for key in ["counted"] * 40 + ["absent"] * 23:
        cache.get(key)
    after = cluster.metrics(NODE)
    moved = {name: after[name] - before[name] for name in before}
    assert (moved["hits_total"], moved["misses_total"], moved["requests_total"]) == (40, 23, 64)
    assert moved["items"] == 1
    assert moved["bytes"] >= 1000
    assert 3 <= moved["request_seconds_count"] <= 6
    assert moved["request_seconds_sum"] > 0
    assert after["connections"] >= 1

    cache.put("brief", 1, ttl=0.05)
    wait_until(lambda: cache.get("brief") is None, what="the expiry")
    cluster.wait_for(NODE, expiries_total=before["expiries_total"] + 1)

    for number in range(2 * MAX_ITEMS):
        cache.put(f"filler:{number}", number)
    full = cluster.metrics(NODE)
    evicted = full["evictions_total"] - after["evictions_total"]
    assert evicted == after["items"] + 2 * MAX_ITEMS - full["items"] > 0
    # The bound catches up with a burst at the next load report.
    cluster.wait_for(NODE, load_ratio=1, items=MAX_ITEMS)
    cluster.wait_for(COORDINATOR, crowded=1)
    assert cluster.messages(NODE) == logged


def test_a_join_and_a_drain_show_in_metrics_health_and_logs(cluster, cache):
    cache.put_many({f"moved:{number}": number for number in range(50)})
    before = cluster.metrics(COORDINATOR)
    joiner = cluster.add_node()
    cluster.wait_for(COORDINATOR, members=2, settled=1, leader=1)
    cluster.wait_for(joiner, handoffs=0, handoff_progress=1, serving=1)
    joined = cluster.metrics(joiner)
    assert joined["handoff_keys_total"] >= joined["items"] > 0
    wait_until(lambda: cluster.health(joiner) == READY, what="the joiner to be ready")

    # With nobody taking its keys, the drain lasts long enough to be seen.
    cluster.freeze(NODE)
    try:
        os.kill(cluster.pid(joiner), signal.SIGTERM)
        wait_until(lambda: cluster.health(joiner) == NOT_READY, what="the drain to show")
    finally:
        cluster.thaw(NODE)
    wait_until(lambda: joiner not in cluster.node_ids, 30, "the drain to end")
    cluster.wait_stable()
    cluster.wait_for(COORDINATOR, members=1, settled=1, epoch=cache.status().epoch)

    after = cluster.metrics(COORDINATOR)
    epochs = list(range(int(before["epoch"]) + 1, int(after["epoch"]) + 1))
    assert after["rings_published_total"] - before["rings_published_total"] == len(epochs) >= 2
    assert cluster.metrics(NODE)["epoch"] == after["epoch"]
    for id in (COORDINATOR, NODE):
        logged = map(int, re.findall(r"^epoch (\d+):", "\n".join(cluster.messages(id)), re.M))
        assert [epoch for epoch in logged if epoch > before["epoch"]] == epochs


def test_an_etcd_outage_shows_in_the_leases_and_not_in_health(cluster):
    daemons = (NODE, COORDINATOR)
    for id in daemons:
        cluster.wait_for(id, lease_ok=1)
        assert cluster.health(id) == READY
    cluster.freeze("etcd")
    try:
        for id in daemons:
            cluster.wait_for(id, lease_ok=0)
            assert cluster.health(id) == READY
    finally:
        cluster.thaw("etcd")
    for id in daemons:
        cluster.wait_for(id, lease_ok=1)


def test_a_full_node_and_its_spills_are_counted():
    with Watched(3) as cluster, Client(cluster.url, timeout=5, strict=True) as cache:
        keys = (f"crowd:{number}" for number in range(1000))
        crowd = [key for key in keys if cache.locate(key).home == NODE]
        cache.put_many(dict.fromkeys(crowd[:MAX_ITEMS], "value"))
        cluster.wait_for(COORDINATOR, full_members=1, crowded=0)
        cluster.wait_for(NODE, full=1)
        before = cluster.metrics(NODE)
        assert before["load_ratio"] >= 1
        later = crowd[MAX_ITEMS:][:10]
        for key in later:
            cache.put(key, "value")
        spilled = sum(cache.locate(key).holder != NODE for key in later)
        assert cluster.metrics(NODE)["spills_total"] - before["spills_total"] == spilled > 0


@pytest.mark.long
def test_replicas_and_a_frozen_one_show_in_the_metrics(cluster):
    cluster.wait_for(NODE, replicas_on=0, replicated=0, replica_items=0)
    other, values = "node-1", {f"key:{number}": bytes(1000) for number in range(40)}
    with (
        Cluster(2, replicas=1, lease_ttl=LONG_LEASE_TTL) as pair,
        Client(pair.url, timeout=3, strict=True) as cache,
    ):
        cache.put_many(values)
        keys = {cache.locate(key).home: key for key in values}
        home, replica = pair.metrics(NODE), pair.metrics(other)
        assert (home["replicas_on"], home["replicated"], home["unconfirmed_keys"]) == (1, 1, 0)
        assert home["max_bytes"] == 125 * 2**20
        assert replica["replica_items"] == home["items"] > 0
        for size in (replica["replica_bytes"], home["replication_bytes_total"]):
            assert size > 1000 * home["items"]

        pair.freeze(other)
        with pytest.raises(Unavailable):
            cache.put(keys[NODE], "in doubt")
        assert cache.get(keys[other]) == values[keys[other]]
        after = pair.metrics(NODE)
        assert (after["replicated"], after["replica_streams_down"]) == (0, 1)
        assert after["replica_hits_total"] == 1
        assert after["unconfirmed_keys"] == after["writes_in_doubt_total"] == 1

        pair.thaw(other)
        wait_until(lambda: pair.metrics(NODE)["replicated"], 30, "the replica to answer")


def test_a_nodes_first_line_names_its_cluster_store_and_memory(cluster, cache):
    (node,) = cache.status().nodes
    first = cluster.messages(NODE)[0]
    assert f"the cluster default, version {node.version}, with the {node.store} store" in first
    assert f"{format_size(node.max_memory)} for entries" in first


def test_grpc_health_knows_only_the_daemons_own_services(cluster):
    with grpc.insecure_channel(cluster.addresses(NODE).grpc) as channel:
        health, answer = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckResponse

        def ask(method, service):
            return method(health_pb2.HealthCheckRequest(service=service), 10)

        for service in ("", "rjcache.v1.Cache", "rjcache.v1.Node"):
            assert ask(health.Check, service).status == answer.SERVING
            assert next(ask(health.Watch, service)).status == answer.SERVING
        with pytest.raises(grpc.RpcError) as caught:
            ask(health.Check, "rjcache.v1.Coordinator")
        assert caught.value.code() == grpc.StatusCode.NOT_FOUND
        assert next(ask(health.Watch, "unknown")).status == answer.SERVICE_UNKNOWN
