import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rjcache import CacheError, Client
from rjcache.testing import LocalCluster
from tests.support import is_running, wait_until

pytestmark = pytest.mark.cluster


needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

OWNER = """
import json, os, sys
from rjcache.testing import LocalCluster

with LocalCluster(1) as cluster:
    pids = [cluster.pid(id) for id in ("etcd", "coordinator", "node-0")]
    cluster.freeze("node-0")
    cluster.freeze("etcd")
    # The fork holds every pipe open after its parent has died.
    if os.fork():
        print(json.dumps(pids), flush=True)
    sys.stdin.read()
"""


FORKER = """
import os, sys
from rjcache import Client
from rjcache.testing import LocalCluster

with LocalCluster(1) as cluster:
    if not os.fork():
        Client(cluster.url, timeout=5).put("key", "from the fork")
        sys.exit()
    os.wait()
    print(Client(cluster.url, timeout=5).get("key"))
"""


def pids_of(cluster):
    return [cluster.pid(id) for id in ("etcd", "coordinator", *cluster.node_ids)]


def ring_of(url):
    with Client(url, timeout=5) as client:
        return sorted(node.id for node in client.status().nodes)


@pytest.mark.unforked
def test_leaving_the_block_removes_everything_even_after_an_error():
    with pytest.raises(ZeroDivisionError), LocalCluster(1) as cluster:
        pids, folder = pids_of(cluster), cluster.folder
        assert all(map(is_running, pids))
        assert (folder / "node-0.log").exists()
        cluster.freeze("node-0")
        raise ZeroDivisionError
    assert not any(map(is_running, pids))
    assert not folder.exists()
    with pytest.raises(CacheError, match="not running"):
        cluster.add_node()


def test_nothing_outlives_a_killed_parent(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", OWNER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    ) as owner:
        pids = json.loads(owner.stdout.readline())
        assert all(map(is_running, pids))
        assert list(tmp_path.iterdir())
        owner.kill()
        wait_until(lambda: not any(map(is_running, pids)), what="the processes to end")
        wait_until(lambda: not list(tmp_path.iterdir()), what="the files to go")


def test_a_fork_can_use_the_cluster_and_leave_without_closing_it():
    assert subprocess.check_output([sys.executable, "-c", FORKER]) == b"from the fork\n"


@pytest.mark.unforked
def test_clusters_started_at_once_outlive_their_threads():
    first, second = LocalCluster(1), LocalCluster(1)
    try:
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(LocalCluster.start, [first, second]))
        with Client(first.url, strict=True) as one, Client(second.etcd_url, strict=True) as other:
            one.put("key", "first")
            assert other.get("key") is None
            first.close()
            other.put("key", "second")
            assert other.get("key") == "second"
    finally:
        first.close()
        second.close()


@needs_proc
@pytest.mark.unforked
def test_children_are_the_real_programs_without_the_callers_settings(monkeypatch):
    monkeypatch.setenv("RJCACHE_MAX_ITEMS", "1")
    monkeypatch.setenv("ETCD_NAME", "production")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with LocalCluster(1) as cluster:
        assert Path(f"/proc/{cluster.pid('etcd')}/exe").resolve().name == "etcd"
        for pid in pids_of(cluster):
            variables = Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
            assert not [name for name in variables if name.startswith((b"RJCACHE_", b"ETCD_"))]


@pytest.mark.unforked
def test_a_child_that_cannot_start_has_its_log_quoted(tmp_path, monkeypatch):
    broken = tmp_path / "etcd"
    broken.write_text("#!/bin/sh\necho 'the disk is full' >&2\nexit 3\n")
    broken.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with pytest.raises(CacheError, match=r"(?s)etcd-0 exited with status 3.*the disk is full"):
        LocalCluster(1).start()
    assert list(tmp_path.iterdir()) == [broken]


@pytest.mark.unforked
def test_an_old_url_survives_a_rolling_restart():
    with LocalCluster(2, lease_ttl=2) as cluster:
        url = cluster.url
        for id in cluster.node_ids:
            cluster.drain(id)
            assert cluster.add_node() in ring_of(url)
        cluster.wait_stable()
        assert cluster.node_ids == ring_of(url) == ["node-2", "node-3"]
        assert cluster.url == url
        with pytest.raises(ValueError, match="'node-0' is not running"):
            cluster.kill("node-0")


@pytest.mark.unforked
def test_a_frozen_node_leaves_the_ring_and_returns_when_thawed():
    with LocalCluster(2, lease_ttl=2) as cluster:
        cluster.freeze("node-1")
        with pytest.raises(TimeoutError, match="node-"):
            cluster.wait_stable(timeout=0)
        cluster.wait_stable()
        assert ring_of(cluster.url) == ["node-0"]
        cluster.thaw("node-1")
        cluster.wait_stable()
        assert ring_of(cluster.url) == ["node-0", "node-1"]


def test_the_leader_and_single_etcd_members_can_be_named():
    with LocalCluster(1, etcd_members=3, coordinators=2) as cluster:
        with pytest.raises(ValueError, match="etcd-0, etcd-1, etcd-2"):
            cluster.pid("etcd")
        leader = cluster.pid("coordinator")
        cluster.kill("coordinator")
        assert not is_running(leader)
        assert cluster.pid("coordinator") != leader

        cluster.kill("etcd-0")
        cluster._start_etcd("etcd-0")
        assert cluster.add_node() in ring_of(cluster.etcd_url)


@pytest.mark.unforked
def test_a_node_killed_from_outside_is_no_longer_listed():
    with LocalCluster(1) as cluster:
        os.kill(cluster.pid("node-0"), signal.SIGKILL)
        wait_until(lambda: cluster.node_ids == [], what="the node to be noticed missing")


@pytest.mark.parametrize(
    "option",
    [
        {"nodes": 0},
        {"max_items": 0},
        {"epsilon": -1},
        {"lease_ttl": 1},
        {"etcd_members": 0},
        {"store": "disk"},
        {"replicas": 2},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_wrong_option_is_refused_before_anything_starts(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        LocalCluster(**option)
