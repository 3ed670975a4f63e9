import json
import re
import signal
import subprocess
import threading
from importlib.metadata import version

import pytest

from rjcache import Client
from rjcache._core.sizes import format_size
from rjcache.testing import LocalCluster
from tests.support import command_line, run_rjcache, wait_until
from tests.tools.cli.terminal import on_terminal

pytestmark = pytest.mark.cluster


def test_status_lists_every_node_with_its_load(rjcache, cluster, client):
    client.put("counted", "value")
    client.get("counted")
    # A node has no bound until its first report, and then its hard limit until the ring settles.
    wait_until(lambda: all(0 < (node.byte_bound or 0) < 2**27 for node in client.status().nodes))
    expected = client.status()

    report = json.loads(rjcache("status", "--json").stdout)
    assert report["epoch"] == expected.epoch
    assert {node["id"]: node["items"] for node in report["nodes"]} == {
        node.id: node.items for node in expected.nodes
    }
    assert 0 < report["hit_ratio"] <= 1
    assert report["replicated"] is None

    heading, *rows, summary, control = rjcache("status").stdout.splitlines()
    for row, node in zip(rows, expected.nodes, strict=True):
        cells = dict(zip(heading.split(), re.split(r"  +", row.strip()), strict=True))
        assert cells["memory/limit"].endswith("/256 MiB")
        assert (cells["bound"], cells["evictions"]) == (format_size(node.byte_bound), "0")
        assert cells["version"] == version("rjcache")
        assert re.fullmatch(r"\d+[sm] \d+", f"{cells['uptime']} {cells['req/s']}")
    assert control == "etcd is healthy, and coordinator-0 leads"
    assert (report["etcd"], report["leader"], report["waiting"]) == ("healthy", "coordinator-0", [])
    assert [row.split()[:2] for row in rows] == [[node.id, node.address] for node in expected.nodes]
    assert f"hit ratio {report['hit_ratio']:.1%}" in summary


@pytest.mark.long
def test_status_shows_replicas_and_whose_are_not_whole():
    cluster = LocalCluster(2, replicas=1, lease_ttl=30)
    cluster._zones = ["east", "west"]
    with cluster, Client(cluster.url, timeout=5, strict=True) as client:
        client.put_many({f"key:{number}": number for number in range(50)})
        command = "status", "--url", cluster.url
        report = json.loads(run_rjcache(*command, "--json").stdout)
        one, other = report["nodes"]
        assert report["replicated"] is one["replicated"] is other["replicated"] is True
        assert (one["replica_items"], other["replica_items"]) == (other["items"], one["items"])

        heading, row, _, _, line, _ = run_rjcache(*command).stdout.splitlines()
        cells = dict(zip(heading.split(), re.split(r"  +", row.strip()), strict=True))
        assert (cells["zone"], cells["replicated"]) == (one["zone"], "yes")
        assert cells["replicas"] == str(other["items"])
        assert cells["memory/limit"].endswith("/125 MiB")
        assert line == "replicas are whole, in 2 zones"
        narrow = on_terminal(*command, env={"NO_COLOR": "1", "COLUMNS": "80"}).decode()
        assert "east" in narrow and "…" not in narrow

        cluster.kill("node-1")
        wait_until(lambda: "not whole for node-0, node-1" in run_rjcache(*command).stdout)
        report = json.loads(run_rjcache(*command, "--json").stdout)
        assert report["replicated"] is False
        states = {node["zone"]: node["replicated"] for node in report["nodes"]}
        assert states == {"east": False, "west": None}


def test_a_narrow_terminal_loses_no_figure(cluster):
    shown = on_terminal("status", "--url", cluster.url, env={"NO_COLOR": "1", "COLUMNS": "80"})
    assert shown.count(b"/256 MiB") == shown.count(version("rjcache").encode()) == 2
    assert "…" not in shown.decode()


def test_status_shows_who_lends_a_hot_key_and_who_borrows_it(rjcache, client):
    client.put("popular", "value")
    home, stopping = client.locate("popular").home, threading.Event()

    def keep_reading():
        while not stopping.wait(0.001):
            client.get("popular")

    def shows_the_loan():
        heading, *rows, _, _ = map(str.split, rjcache("status").stdout.splitlines())
        lenders = [row[0] for row in rows if row[-2:] == ["1", "0"]]
        is_borrowed = any(row[-2:] == ["0", "1"] for row in rows)
        return heading[-2:] == ["lent", "borrowed"] and lenders == [home] and is_borrowed

    reader = threading.Thread(target=keep_reading)
    reader.start()
    try:
        wait_until(shows_the_loan, 30, "the loan to show")
    finally:
        stopping.set()
        reader.join()


def test_watch_follows_changes_until_interrupted(cluster, client):
    command = command_line("status", "--watch", "--interval", 0.05, "--json", "--url", cluster.url)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watcher:
        try:
            totals = (
                sum(node["items"] for node in json.loads(line)["nodes"]) for line in watcher.stdout
            )
            before = next(totals)
            client.put("watched", "value")
            assert next(total for total in totals if total != before) == before + 1
            watcher.send_signal(signal.SIGINT)
            assert watcher.communicate(timeout=10)[1].strip() == b""
        finally:
            watcher.kill()


def test_watch_on_a_terminal_draws_each_load_against_its_bound():
    # With so wide a margin, the bound is the hard limit.
    with (
        LocalCluster(2, max_items=40, epsilon=100) as cluster,
        Client(cluster.url, timeout=5, strict=True) as client,
    ):
        keys = [f"key:{number}" for number in range(200)]
        homes = {key: client.locate(key).home for key in keys}
        for id, count in (("node-0", 30), ("node-1", 10)):
            client.put_many(dict.fromkeys([key for key in keys if homes[key] == id][:count], 1))
        # Until the coordinator has heard of the load, the bound is an empty cluster's.
        wait_until(lambda: all(n.item_bound == 40 for n in client.status().nodes), what="bounds")
        # Without colour, only the filled part of a bar is drawn.
        env = {"NO_COLOR": "1", "COLUMNS": "120", "RJCACHE_URL": cluster.url}
        shown = on_terminal("status", "--watch", interrupt_at=b"hit ratio", env=env).decode()
    rows = re.findall(r"(node-\d) +(━*) +(\d+%)", shown)
    assert {id: (len(bar), load) for id, bar, load in rows} == {
        "node-0": (18, "75%"),
        "node-1": (6, "25%"),
    }
