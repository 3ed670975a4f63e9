import contextlib
import json
import signal
import subprocess
import urllib.request
from pathlib import Path

import pytest
import redis

from rjcache import Client
from rjcache.testing._ports import Ports
from tests.support import command_line, error_line, is_running, long, run_rjcache

pytestmark = pytest.mark.cluster


@pytest.fixture
def port():
    """The first of four free ports in a row."""
    with contextlib.closing(Ports()) as ports:
        while True:
            first = int(ports.reserve().rpartition(":")[2])
            if all(ports.claim(first + offset) for offset in (1, 2, 3)):
                return first


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as page:
        return page.read()


@pytest.mark.parametrize("stop", [signal.SIGINT, long(signal.SIGTERM)])
def test_up_serves_on_its_port_until_told_to_stop(port, stop):
    command = command_line("up", "--nodes", 2, "--port", port, "--store", "cachetools", "--json")
    command += ["--max-value", "20MiB", "--replicas", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as up:
        try:
            announced = json.loads(up.stdout.readline())
            with Client(f"rjcache://127.0.0.1:{port}", timeout=5) as client:
                client.put_many({"key": "value", "large": bytes(17 * 2**20)})
                assert [node.store for node in client.status().nodes] == ["cachetools"] * 2
                assert sum(node.replica_items for node in client.status().nodes) == 2
            got = run_rjcache("get", "key", "--url", f"rjcache+grpc://127.0.0.1:{port + 1}")
            assert got.stdout == "value\n"
            assert announced["redis_url"] == f"redis://127.0.0.1:{port + 3}"
            with redis.Redis.from_url(announced["redis_url"]) as other:
                assert other.get("key") == b"value"
            metrics = announced["metrics"]
            assert metrics["node-0"] == f"http://127.0.0.1:{port + 2}/metrics"
            assert b"rjcache_node_hits_total" in fetch(metrics["node-0"])
            assert b"rjcache_coordinator_leader 1" in fetch(metrics["coordinator-0"])
            assert "another --port" in error_line(run_rjcache("up", "--port", port))
            up.send_signal(stop)
            assert up.wait(timeout=20) == 0
        finally:
            up.kill()
    assert not any(map(is_running, announced["pids"].values()))
    assert not Path(announced["logs"]).exists()


def test_the_demo_shows_spreading_skipping_lending_and_recovery():
    done = run_rjcache("demo", "--json")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    spread, full, kill = report["spread"], report["full"], report["kill"]

    assert sum(spread["items"].values()) == spread["keys"]
    assert max(spread["items"].values()) < 1.25 * spread["keys"] / 4

    assert full["read_back"] == sum(full["holders"].values()) == full["keys"]
    assert full["holders"].get(full["node"], 0) < full["keys"]
    assert len(full["holders"].keys() - {full["node"]}) == 3

    hot = report["hot"]
    before, after = hot["requests_before"], hot["requests_after"]
    assert before[hot["node"]] > sum(before.values()) / 2
    assert max(after.values()) < 1.35 * sum(after.values()) / 4
    assert hot["fresh"] == hot["reads_after_put"]

    assert report["near"]["near_hits"] > report["near"]["reads"] / 2
    assert report["near"]["read_after_put"] == "new"

    assert len(done.stderr.splitlines()) == 1, done.stderr
    assert kill["hits"] == spread["keys"] - kill["held"]
    assert len(kill["new_homes"]) == 3
    assert kill["node"] not in kill["new_homes"]
    assert kill["hits_after"] == spread["keys"]

    safe = report["replicas"]
    assert safe["held"] > 0
    assert safe["hits"] == safe["hits_after"] == sum(safe["replica_items"].values()) == safe["keys"]
    assert safe["counted"] == safe["counter"] == safe["counter_after"] - 1
