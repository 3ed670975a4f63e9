"""A loaded cluster goes from the last release to this code and back, one daemon at a time."""

import contextlib
import itertools
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from rjcache import CacheError, Client
from rjcache._tools.chaos.call import UNKNOWN, Call
from rjcache._tools.chaos.redis_client import Connection, ErrorReply
from rjcache.testing import LocalCluster
from rjcache_node.core.store.choice import is_compiled
from tests.support import ROOT, error_line, run_rjcache
from tests.support.checked_load import (
    KEYS,
    OPERATIONS,
    checked_load,
    lost_keys,
    wait_for_every_client,
)
from tests.support.near import hold, read

pytestmark = pytest.mark.cluster


RELEASED = str(ROOT / "build/released/bin/python")
NODES = 3


class RollingCluster(LocalCluster):
    _python = RELEASED

    def roll_to(self, python, load):
        """As Kubernetes does: a node drains and then restarts, and a coordinator is replaced."""
        self._python = python
        for node in self.node_ids:
            self.drain(node)
            self.add_node()
            self.wait_stable()
            wait_for_every_client(load)
        (old,) = self._processes.running("coordinator-")
        self._start_coordinator()
        self.drain(old)
        self._leader()

    def programs(self):
        daemons = self.node_ids + self._processes.running("coordinator-")
        return {Path(f"/proc/{self.pid(id)}/cmdline").read_text().split("\0")[0] for id in daemons}


@contextlib.contextmanager
def released_clients(cluster, history):
    script = Path(__file__).with_name("released_load.py")
    command = [RELEASED, "-P", script, cluster.url, cluster.grpc_url, cluster.etcd_url, str(KEYS)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as clients:
        assert clients.stdout.readline() == b"ready\n"
        yield
        lines = clients.communicate(timeout=60)[0].splitlines()
    assert clients.returncode == 0
    calls = [Call(**{"result": UNKNOWN, **json.loads(line)}) for line in lines]
    assert {call.kind for call in calls} == OPERATIONS
    history.calls.extend(calls)


@pytest.mark.timeout(400)
def test_an_upgrade_and_a_rollback_lose_no_entry_and_read_none_stale():
    # There is room to spare, but the bound is so tight that some values spill.
    with (
        RollingCluster(NODES, max_items=4 * KEYS, epsilon=0) as cluster,
        Client(cluster.url, timeout=10) as cache,
        checked_load(cluster, deletes_prefixes=False) as load,
        released_clients(cluster, load.history),
    ):
        new_store = "packed" if is_compiled() else "cachetools"
        for python, store in ((sys.executable, new_store), (RELEASED, "cachetools")):
            cluster.roll_to(python, load)
            assert cluster.programs() == {python}
            assert Counter(node.store for node in cache.status().nodes) == {store: NODES}
            found = load.sweep()
            assert sum(value is not None for value in found.values()) == KEYS
    assert lost_keys(load) == set()


def test_calls_that_a_released_node_lacks_say_to_upgrade_it_and_delete_nothing_else():
    kept = {f"kept:{number}": number for number in range(100)}
    with RollingCluster(1) as cluster, Client(cluster.url, timeout=10, strict=True) as cache:
        cluster._python = sys.executable
        cluster.add_node()
        cluster.wait_stable()
        cache.put_many(kept)
        at_old = next(key for key in kept if cache.locate(key).home == "node-0")
        for call in (cache.delete_prefix, lambda prefix: list(cache.scan(prefix)), cache.inspect):
            with pytest.raises(CacheError, match=r"node node-0 .* upgrade it"):
                call(at_old if call == cache.inspect else "other:")
        assert "upgrade it" in error_line(run_rjcache("top", "--seconds=0.1", "--url", cluster.url))
        assert cache.get_many(kept) == kept
        assert [node.version is None for node in cache.status().nodes] == [True, False]


def test_plain_redis_commands_reach_a_released_home_and_the_others_say_to_upgrade_it():
    with RollingCluster(1) as cluster, Client(cluster.url, timeout=10, strict=True) as cache:
        cluster._python = sys.executable
        new = cluster.add_node()
        cluster.wait_stable()
        keys = (f"key:{number}" for number in itertools.count())
        key = next(key for key in keys if cache.locate(key).home == "node-0")
        with contextlib.closing(Connection(cluster._redis_address(new), 10)) as redis:

            def send(*lines):
                return list(redis.exchange([line.format(key).split() for line in lines]))

            assert send("GET {}", "SET {} a", "SETNX {} b", "GET {}") == [None, b"OK", 0, b"a"]
            assert cache.get(key) == b"a"
            assert send("DEL {}", "DEL {}", "EXPIRE {} 100", "GET {}") == [1, 0, 0, None]
            assert send("SETNX {} b", "EXPIRE {} 100", "GET {}") == [1, 1, b"b"]
            assert send("EXPIRE {} 0", "GET {}") == [1, None]

            too_old = ErrorReply(
                "ERR node node-0 runs a release that lacks this call: upgrade it; "
                "a write may or may not have been applied"
            )
            assert send("INCR {}", "GET {}") == [too_old, None]
            cache.put(key, 5)
            for line in ("INCR {}", "SET {} 7 XX", "GETDEL {}"):
                assert send(line, "GET {}") == [too_old, b"5"]
            assert cache.incr(key) == 6


def test_a_near_cache_skips_a_released_node_and_a_released_client_recalls_its_copies(caplog):
    keys = [f"key:{number}" for number in range(100)]
    with RollingCluster(1) as cluster:
        cluster._python = sys.executable
        cluster.add_node()
        cluster.wait_stable()
        with Client(cluster.url, timeout=10, strict=True, near_cache="1MiB") as near:
            near.put_many(dict.fromkeys(keys, "old"))
            at_old = [key for key in keys if near.locate(key).home == "node-0"]
            hold(near, *{*keys} - {*at_old})
            assert {read(near, key) for key in at_old * 2} == {("old", False)}
            assert near.get_many(keys) == dict.fromkeys(keys, "old")

            put = f"import rjcache; rjcache.Client({cluster.url!r}, timeout=10).put_many"
            code = f"{put}({dict.fromkeys(keys, 'new')})"
            subprocess.run([RELEASED, "-P", "-c", code], check=True, timeout=60)
            hold(near, *{*keys} - {*at_old})
            assert near.get_many(keys) == dict.fromkeys(keys, "new")
    assert ["no copies from node node-0" in message for message in caplog.messages] == [True]
