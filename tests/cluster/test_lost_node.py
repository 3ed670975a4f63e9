"""A node that dies or freezes costs its own share, for a bounded time."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache._tools.chaos import faults
from rjcache._tools.chaos.cluster import ClusterForLoad
from rjcache._tools.chaos.run import with_recovery
from tests.support import wait_until
from tests.support.checked_load import Probe, checked_load, finish, homes, lost_keys

pytestmark = [pytest.mark.cluster, pytest.mark.serial]


LEASE_TTL = 2
TIMEOUT = 0.5


@pytest.mark.parametrize(("fault", "leases"), [(faults.kill_node, 1), (faults.freeze_node, 2)])
def test_a_lost_node_costs_only_its_own_keys(fault, leases):
    with ClusterForLoad(3, lease_ttl=LEASE_TTL) as cluster, checked_load(cluster) as load:
        victim, home = cluster.node_ids[1], homes(cluster, load.resident)
        lost = [key for key in load.resident if home[key] == victim]
        kept = [key for key in load.resident if home[key] != victim]
        bystander = Probe(load, cluster.url, timeout=LEASE_TTL * 0.9)
        reader, writer = (Probe(load, cluster.url, timeout=TIMEOUT) for _ in range(2))
        for probe in (bystander, reader, writer):
            wait_until(lambda probe=probe: probe.read(lost[:1]), what="a connection")

        def time_failed_reads():
            seconds = []
            for key in lost:
                start = time.monotonic()
                if reader.read([key]):
                    return seconds
                seconds.append(time.monotonic() - start)
                time.sleep(0.02)
            pytest.fail("the lost keys never got a new home")

        def time_until_writable():
            wait_until(lambda: writer.write(lost[:100]), 30, "the lost keys to be written")
            return time.monotonic() - lost_at

        steps = fault(cluster, victim)
        lost_at = time.monotonic()
        next(steps)
        with ThreadPoolExecutor(2) as threads:
            failing, writing = map(threads.submit, (time_failed_reads, time_until_writable))
            while not writing.done():
                found = bystander.read(kept[:50])
                assert [key for key in kept[:50] if not found.get(key)] == []
                time.sleep(0.02)

        assert writing.result() < leases * LEASE_TTL + 2
        # Were every read to wait for its time-out, there would be four at most.
        assert len(failing.result()) > 10
        assert statistics.median(failing.result()) < TIMEOUT / 5
        # Whatever a frozen node still holds is stale now.
        wait_until(lambda: writer.write(lost), what="all the lost keys to be written")
        finish(with_recovery(steps, cluster, load))

    assert lost_keys(load).isdisjoint(kept)
