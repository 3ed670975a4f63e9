import json
import signal
import subprocess

from tests.support import command_line


def test_status_lists_every_node_with_its_load(rjcache, cluster, client):
    client.put("counted", "value")
    client.get("counted")
    expected = client.status()

    report = json.loads(rjcache("status", "--json").stdout)
    assert report["epoch"] == expected.epoch
    assert {node["id"]: node["items"] for node in report["nodes"]} == {
        node.id: node.items for node in expected.nodes
    }
    assert 0 < report["hit_ratio"] <= 1

    _, *rows, summary = rjcache("status").stdout.splitlines()
    assert [row.split()[:2] for row in rows] == [[node.id, node.address] for node in expected.nodes]
    assert f"hit ratio {report['hit_ratio']:.1%}" in summary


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
