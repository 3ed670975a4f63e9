"""SIGTERM, with and without anyone to hand over to."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rjcache import AsyncClient
from tests.support import wait_until
from tests.support.awaited import Awaited
from tests.support.clusters import (
    KEYS,
    LONG_LEASE_TTL,
    PATIENCE,
    Cluster,
    all_set_to,
    connect,
    keys_at,
)

pytestmark = pytest.mark.cluster


AS_PID_1 = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]


def test_a_drain_keeps_spilled_values_and_the_pointers_to_them():
    with (
        Cluster(4, max_items=40, lease_ttl=LONG_LEASE_TTL) as cluster,
        connect(cluster.url) as cache,
    ):
        home = cluster.node_ids[0]
        crowd = (f"crowd:{number}" for number in range(1000))
        keys = [key for key in crowd if cache.locate(key).home == home][:56]
        for key in keys:
            cache.put(key, f"value of {key}")

        # Reading would bring the values home, so until the end they are only located.
        def holders():
            return [cache.locate(key).holder for key in keys]

        holder = next(node for node in holders() if node != home)
        for leaving in (holder, home):
            assert set(holders()) - {home}
            cluster.drain(leaving)
            assert set(holders()) <= set(cluster.node_ids)
        assert cache.get_many(keys) == {key: f"value of {key}" for key in keys}


def test_a_drain_causes_no_error_for_a_busy_or_an_idle_client(loop):
    with Cluster(2, lease_ttl=LONG_LEASE_TTL) as cluster:
        leaving = cluster.node_ids[-1]
        counters = iter(keys_at(cluster.ring(), leaving))
        stop = threading.Event()

        def every_kind_of_client():
            urls = (cluster.url, cluster.grpc_url)
            on_asyncio = [Awaited(AsyncClient(url, timeout=20, strict=True), loop) for url in urls]
            return [(cache, next(counters)) for cache in (*map(connect, urls), *on_asyncio)]

        def keep_counting(cache, key, pause):
            count = 1
            while not stop.wait(pause):
                count += 1
                assert cache.incr(key) == count
            return count

        busy, idle = every_kind_of_client(), every_kind_of_client()
        # These pause for about as long as a connection is trusted without a check.
        halting = every_kind_of_client()
        for cache, key in busy + halting + idle:
            assert cache.incr(key) == 1
        with ThreadPoolExecutor(len(busy + halting)) as pool:
            counts = [pool.submit(keep_counting, *each, 0.001) for each in busy]
            counts += [pool.submit(keep_counting, *each, 0.09) for each in halting]
            try:
                cluster.drain(leaving)
            finally:
                stop.set()
        assert all(count.result() > 1 for count in counts)
        assert [cache.incr(key) for cache, key in idle] == [2] * len(idle)
        for cache, _ in busy + halting + idle:
            cache.close()


def test_sigterm_drains_a_node_that_is_pid_1():
    try:
        subprocess.run([*AS_PID_1, "true"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"needs `unshare` and leave to make a PID namespace: {error}")
    with Cluster(1, lease_ttl=LONG_LEASE_TTL) as cluster, connect(cluster.url) as cache:
        options = [
            f"--etcd={cluster.etcd_address}",
            f"--listen={cluster.free_address()}",
            f"--grpc-listen={cluster.free_address()}",
            f"--lease-ttl={LONG_LEASE_TTL}",
            "--id=node-init",
            "--http-listen=off",
        ]
        cluster.spawn("node-init", [*AS_PID_1, sys.executable, "-m", "rjcache_node", *options])
        wait_until(lambda: len(cluster.ring().members) == 2, PATIENCE, "the node to join")
        cache.put_many(all_set_to("kept"))

        wrapper = cluster.pid("node-init")
        node = int(Path(f"/proc/{wrapper}/task/{wrapper}/children").read_text())
        assert f"NSpid:\t{node}\t1\n" in Path(f"/proc/{node}/status").read_text()
        os.kill(node, signal.SIGTERM)
        assert cluster.exit_code("node-init") == 0
        assert cache.get_many(KEYS) == all_set_to("kept")


def test_sigterm_with_no_way_to_hand_off_exits_0_and_says_why():
    def stop_a_node(break_it, victim):
        with Cluster(2) as cluster:
            break_it(cluster, victim)
            node = cluster.node_ids[0]
            os.kill(cluster.pid(node), signal.SIGTERM)
            assert cluster.exit_code(node) == 0
            return cluster.log(node)

    cases = {
        (Cluster.drain, "coordinator"): "no coordinator leads",
        (Cluster.freeze, "etcd"): "etcd is away",
        (Cluster.kill, "etcd"): "etcd is away",
    }
    # Together, as each is mostly a wait.
    with ThreadPoolExecutor(len(cases)) as pool:
        logs = [pool.submit(stop_a_node, *case) for case in cases]
    for log, cause in zip(logs, cases.values(), strict=True):
        assert f"stopping without a full hand-off: {cause}" in log.result()
