"""An operator's ordinary mistakes and outages. Each must be harmless, and easy to see."""

import json
import sys
from pathlib import Path

import pytest
from pyetcd import etcdrpc

from rjcache._daemon.etcd_health import is_too_old
from rjcache._net.access import LOCAL_ETCD
from rjcache._net.channels import blocking_channel
from tests.daemons.watched import COORDINATOR, NODE, NOT_READY, READY, Watched
from tests.support import run_rjcache, wait_until
from tests.support.clusters import PATIENCE, Cluster
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster():
    with Watched() as cluster:
        yield cluster


def status(url, *options):
    return run_rjcache("status", "--url", url, "--timeout", 5, *options)


def wait_for_line(cluster, daemon, text):
    wait_until(lambda: any(text in line for line in cluster.messages(daemon)), PATIENCE, text)


@pytest.mark.parametrize("option", ["advertise", "grpc-advertise"])
def test_a_node_that_advertises_a_dead_address_gets_no_cell(cluster, option):
    dead = cluster.free_address()
    stranger = cluster.start_with("rjcache_node", {option: dead})
    cause = f"the coordinator cannot use it at {dead}, its --{option}: "
    wait_for_line(cluster, stranger, cause)
    report = json.loads(status(cluster.url, "--json").stdout)
    assert [node["id"] for node in report["nodes"]] == [NODE]
    assert [(node["id"], cause in node["reason"]) for node in report["waiting"]] == [
        (stranger, True)
    ]
    assert f"waits to join: {cause}" in status(cluster.url).stdout
    assert cluster.health(stranger) == NOT_READY
    cluster.wait_for(COORDINATOR, waiting_nodes=1, members=1)
    cluster.drain(stranger)


def test_a_node_with_a_mistyped_cluster_says_what_it_waits_for(cluster):
    address = cluster.free_address()
    stranger = cluster.start_with("rjcache_node", {"cluster": "defualt", "listen": address})
    cause = "no coordinator leads the cluster 'defualt'"
    wait_for_line(cluster, stranger, cause)
    error = status(f"rjcache://{address}").stderr
    assert cause in error
    assert "rjcache up" not in error
    cluster.drain(stranger)


def test_a_coordinator_is_not_ready_until_it_has_used_etcd(cluster):
    stranger = cluster.start_with("rjcache_coordinator", {"etcd": cluster.free_address()})
    wait_for_line(cluster, stranger, "trying again")
    assert cluster.health(stranger) == NOT_READY
    assert cluster.metrics(stranger)["etcd_errors_total"] > 0
    cluster.wait_for(stranger, lease_ok=0)
    cluster.kill(stranger)


def test_too_much_memory_for_the_container_is_accepted_with_a_warning(cluster):
    options = {"max-memory": "1GiB", "memory-limit": "512MiB", "cluster": "other"}
    stranger = cluster.start_with("rjcache_node", options)
    wait_for_line(cluster, stranger, "--max-memory 1 GiB is too much for --memory-limit 512 MiB")
    cluster.wait_for(stranger, max_bytes=2**30)
    cluster.drain(stranger)


def test_an_alarm_in_etcd_is_logged_counted_and_shown(cluster):
    def set_alarm(action):
        with blocking_channel(cluster.etcd_address, None) as channel:
            request = etcdrpc.AlarmRequest(action=action, alarm="NOSPACE", memberID=1)
            etcdrpc.MaintenanceStub(channel).Alarm(request, PATIENCE)

    set_alarm("ACTIVATE")
    try:
        cluster.wait_for(COORDINATOR, etcd_alarms=1)
        wait_for_line(cluster, COORDINATOR, "etcd has raised NOSPACE")
        assert "etcd is alarmed (NOSPACE), and coordinator-0 leads" in status(cluster.url).stdout
    finally:
        set_alarm("DEACTIVATE")
    cluster.wait_for(COORDINATOR, etcd_alarms=0)


def test_status_shows_an_etcd_outage_beside_the_nodes(cluster):
    cluster.freeze("etcd")
    try:
        cluster.wait_for(NODE, lease_ok=0)
        report = json.loads(status(cluster.url, "--json").stdout)
    finally:
        cluster.thaw("etcd")
    assert report["etcd"].startswith("unreachable")
    assert [node["state"] for node in report["nodes"]] == ["serving"]
    cluster.wait_for(NODE, lease_ok=1)


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="needs Linux's table of sockets")
def test_the_kernel_is_told_to_probe_an_idle_caller(cluster):
    def timer_of(ports):
        for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
            _, local, remote, _, _, timer, *_ = line.split()
            if tuple(int(end.partition(":")[2], 16) for end in (local, remote)) == ports:
                kind, hundredths = timer.split(":")
                return int(kind), int(hundredths, 16) <= 60 * 100
        return None

    with Wire(cluster.addresses(NODE).direct) as wire:
        ports = wire.socket.getpeername()[1], wire.socket.getsockname()[1]
        # Kind 2 is the keep-alive timer.
        wait_until(lambda: timer_of(ports) == (2, True), what="keep-alive within a minute")


def test_load_reports_that_fail_are_logged_and_counted():
    with Watched() as cluster:
        standby = cluster.start_with("rjcache_coordinator", {"advertise": cluster.free_address()})
        wait_until(lambda: cluster.messages(standby), PATIENCE, "it to listen")
        cluster.drain(COORDINATOR)
        wait_for_line(cluster, NODE, f"cannot report the load to {standby}")
        cluster.wait_for(NODE, reporting=0)
        assert cluster.metrics(NODE)["report_failures_total"] >= 3
        assert cluster.health(NODE) == READY


def test_a_crashed_node_restarts_though_etcd_grants_a_longer_lease_than_it_asks():
    with Cluster(1) as cluster:
        # etcd's least TTL is one and a half election timeouts, rounded up.
        cluster.replace_etcd(flags=["--election-timeout=4000"])
        node = cluster.add_node()
        assert cluster.ask_etcd(lambda etcd: etcd.grant(2)).ttl == 6
        cluster.kill(node)
        cluster.restart_node(node)
        assert node in cluster.node_ids


@pytest.mark.parametrize(
    ("version", "is_old"),
    [
        ("3.3.27", True),
        ("3.4.41", True),
        ("3.4.42", False),
        ("3.5.13", True),
        ("3.5.27", True),
        ("3.5.28", False),
        ("3.6.0-rc.1", True),
        ("3.6.8", True),
        ("3.6.9", False),
        ("3.7.0", False),
        ("not_decided", False),
    ],
)
def test_the_versions_of_etcd_that_lack_the_fix(version, is_old):
    assert is_too_old(version) == is_old


def test_an_old_etcd_is_warned_of_unless_it_is_the_local_one(cluster):
    version = cluster.ask_etcd(lambda etcd: etcd.version())
    if not is_too_old(version):
        pytest.skip(f"etcd {version} is new enough")
    options = [f"--etcd={cluster.etcd_address}", f"--listen={cluster.free_address()}"]
    command = [sys.executable, "-m", "rjcache_coordinator", *options, "--http-listen=off"]
    cluster.spawn("warned", ["env", "-u", LOCAL_ETCD, *command, "--cluster=other"])
    wait_until(lambda: f"etcd {version} has known faults" in cluster.log("warned"), PATIENCE)
    assert "at least 3.4.42 or 3.5.28 or 3.6.9" in cluster.log("warned")
    cluster.kill("warned")
    assert "has known faults" not in cluster.log(COORDINATOR) + cluster.log(NODE)
