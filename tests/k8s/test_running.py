"""The rendered containers form a cluster, and a rolling update keeps it warm."""

import contextlib
import os
import secrets
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import redis
import trustme

from rjcache import Client, Unauthorized
from rjcache.testing._processes import Processes
from tests.k8s.manifests import specs
from tests.k8s.pods import Pods
from tests.k8s.service import service
from tests.support import wait_until
from tests.support.checked_load import KEYS, checked_load, errors, lost_keys

pytestmark = pytest.mark.cluster


TIMEOUT = 3.0
REPLICAS = "RJCACHE_REPLICAS"


@pytest.fixture
def deploy(monkeypatch):
    """Starts an overlay, and gives this process the environment of an application."""

    def deploy(overlay):
        pods = Pods(overlay, processes)
        token = pods.secrets / "rjcache-token/token"
        token.parent.mkdir(parents=True)
        token.write_text(secrets.token_hex(32) + "\n")
        monkeypatch.setenv("RJCACHE_TOKEN_FILE", str(token))
        if overlay == "production":
            for name, value in make_certificates(pods).items():
                monkeypatch.setenv(name, str(value))
        pods.start_all()
        return pods

    with contextlib.closing(Processes()) as processes:
        yield deploy


def make_certificates(pods):
    daemons_ca, etcd_ca = trustme.CA(), trustme.CA()
    # etcd checks a peer's certificate against its source address, which on loopback is 127.0.0.1.
    members = ["127.0.0.1", *(pod.address for pod in pods.named("rjcache-etcd"))]
    for secret, ca, names in (
        ("rjcache-tls", daemons_ca, ["rjcache"]),
        ("rjcache-etcd-tls", etcd_ca, members),
        ("rjcache-etcd-client", etcd_ca, ["client"]),
    ):
        folder, issued = pods.secrets / secret, ca.issue_cert(*names)
        folder.mkdir()
        ca.cert_pem.write_to_path(folder / "ca.crt")
        issued.cert_chain_pems[0].write_to_path(folder / "tls.crt")
        issued.private_key_pem.write_to_path(folder / "tls.key")
    return {
        "RJCACHE_TLS_CA": pods.secrets / "rjcache-tls/ca.crt",
        "RJCACHE_TLS_SERVER_NAME": "rjcache",
        "RJCACHE_ETCD_CA": pods.secrets / "rjcache-etcd-client/ca.crt",
        "RJCACHE_ETCD_CERT": pods.secrets / "rjcache-etcd-client/tls.crt",
        "RJCACHE_ETCD_KEY": pods.secrets / "rjcache-etcd-client/tls.key",
    }


def members(url):
    with Client(url, timeout=TIMEOUT) as client:
        return {node.id: node.address for node in client.status().nodes}


def test_dev_serves_those_with_the_token_and_outlasts_etcd(deploy):
    pods = deploy("dev")
    nodes = pods.named("rjcache-node")
    url = f"rjcache://{nodes[0].address}"
    with Client(url, token="wrong", timeout=TIMEOUT) as stranger, pytest.raises(Unauthorized):
        stranger.get("key")

    with Client(url, timeout=TIMEOUT, strict=True) as client:
        client.put("key", "value")
        token = Path(os.environ["RJCACHE_TOKEN_FILE"]).read_text().strip()
        with (
            service(pods, "rjcache-node", "redis") as address,
            redis.Redis.from_url(f"redis://:{token}@{address}") as other,
        ):
            assert other.get("key") == b"value"
        for node in client.status().nodes:
            assert node.max_memory == pytest.approx((256 - 100) * 2**20 * 2 / 3, abs=1)
            assert (node.zone, node.replicated) == (f"host-of-{node.id}", None)

        def every_lease_has_lapsed():
            lapsed = not any(node.metric("rjcache_node_lease_ok") for node in nodes)
            for pod in nodes + pods.named("rjcache-coordinator"):
                assert pod.passes("liveness") and pod.passes("readiness"), pod.name
            return lapsed

        (etcd,) = pods.named("rjcache-etcd")
        pods.send(etcd, signal.SIGSTOP)
        wait_until(every_lease_has_lapsed, 30, interval=0.2)
        assert client.get("key") == "value"


@pytest.mark.long
def test_with_replicas_on_a_pod_that_crashes_loses_nothing(deploy, monkeypatch):
    (settings,) = (data for data in specs("dev", "ConfigMap").values() if REPLICAS in data)
    monkeypatch.setitem(settings, REPLICAS, "1")
    pods = deploy("dev")
    survivor, victim = pods.named("rjcache-node")
    values = {f"key:{number}": number for number in range(100)}
    with Client(f"rjcache://{survivor.address}", timeout=TIMEOUT, strict=True) as client:
        wait_until(lambda: [node.replicated for node in client.status().nodes] == [True] * 2, 30)
        client.put_many(values)
        pods.send(victim, signal.SIGKILL)
        assert client.get_many(values) == values


@pytest.mark.serial
def test_production_stays_warm_while_every_pod_gets_a_new_address(deploy):
    pods = deploy("production")
    with (
        service(pods, "rjcache-node", "direct") as direct,
        service(pods, "rjcache-node", "grpc") as grpc,
    ):
        etcd = ",".join(pod.address for pod in pods.named("rjcache-etcd"))
        urls = SimpleNamespace(
            url=f"rjcache://{direct}",
            grpc_url=f"rjcache+grpc://{grpc}",
            etcd_url=f"etcd://{etcd}/default",
        )
        before = members(urls.url)
        # A new image rolls both workloads at once.
        with checked_load(urls) as load, ThreadPoolExecutor(1) as thread:
            coordinators = thread.submit(pods.roll_deployment, "rjcache-coordinator")
            pods.roll_stateful_set("rjcache-node")
            coordinators.result()
        after = members(urls.url)

    assert after == {pod.name: f"{pod.address}:7400" for pod in pods.named("rjcache-node")}
    assert set(after) == set(before)
    assert set(after.values()).isdisjoint(before.values())
    assert len(lost_keys(load)) <= 0.001 * KEYS
    assert errors(load) == []
