"""A node's figures are where Prometheus's redis_exporter looks for them, and in its forms."""

import re

import pytest

from tests.support import wait_until
from tests.support.resp import Caller

pytestmark = pytest.mark.cluster

NUMBERS = {
    "Server": ["uptime_in_seconds", "process_id"],
    "Clients": ["connected_clients", "blocked_clients"],
    "Memory": ["used_memory", "maxmemory"],
    "Persistence": ["loading"],
    "Stats": [
        *["total_connections_received", "total_commands_processed"],
        *["keyspace_hits", "keyspace_misses", "expired_keys", "evicted_keys"],
    ],
    "Replication": ["connected_slaves"],
}


def scrape(caller):
    """Fields by section, since the exporter reads some only under their own headings."""
    sections = {}
    for section in caller.ask("INFO", "ALL").decode().split("# ")[1:]:
        heading, *lines = section.strip().split("\r\n")
        sections[heading] = dict(line.split(":", 1) for line in lines)
    return sections


def calls_by_command(caller):
    calls = {}
    for name, figures in scrape(caller)["Commandstats"].items():
        # It takes these by position.
        match = re.match(r"calls=(\d+),usec=\d+,usec_per_call=[\d.]+(,|$)", figures)
        assert match and name.startswith("cmdstat_"), (name, figures)
        calls[name.removeprefix("cmdstat_")] = int(match[1])
    return calls


def test_info_has_its_numbers_and_labels(callers):
    info = scrape(callers[0])
    for section, names in NUMBERS.items():
        assert [name for name in names if not info[section].get(name, "").isdigit()] == []
    assert (info["Replication"]["role"], info["Server"]["redis_mode"]) == ("master", "standalone")
    assert info["Memory"]["maxmemory_policy"].startswith("allkeys-")


def test_connections_stay_counted_after_they_close(addresses, callers):
    before = int(scrape(callers[0])["Stats"]["total_connections_received"])
    for _ in range(5):
        with Caller(addresses[0]) as visitor:
            assert visitor.ask("QUIT") == "OK"
    assert int(scrape(callers[0])["Stats"]["total_connections_received"]) >= before + 5


def test_commands_are_counted_at_the_node_that_takes_them(callers, keys):
    caller = callers[0]
    before = calls_by_command(caller)
    for key in keys:
        caller.ask_all([("SET", key, 1), ("INCR", key), ("GET", key), ("get", key)])
    caller.ask("CLIENT", "SETNAME", "redis_exporter")
    after = calls_by_command(caller)
    expected = {"set": 3, "incr": 3, "get": 6, "client|setname": 1}
    assert {name: after[name] - before.get(name, 0) for name in expected} == expected


def test_the_nodes_keyspaces_add_up_to_the_cluster_s(callers, keys):
    def keys_at(caller):
        figures = scrape(caller)["Keyspace"]["db0"]
        match = re.fullmatch(r"keys=(\d+),expires=\d+,avg_ttl=\d+", figures)
        assert match, figures
        return int(match[1])

    callers[0].ask_all([("SET", key, "value") for key in keys])
    # A node may still be freeing what was flushed.
    wait_until(lambda: sum(map(keys_at, callers)) == len(keys), what="the keys to add up")


def test_the_settings_agree_with_info(callers):
    words = [word.decode() for word in callers[0].ask("CONFIG", "GET", "*")]
    settings = dict(zip(words[::2], words[1::2], strict=True))
    memory = scrape(callers[0])["Memory"]
    assert settings["databases"] == "16"
    assert settings["maxmemory"] == memory["maxmemory"]
    assert settings["maxmemory-policy"] == memory["maxmemory_policy"]
