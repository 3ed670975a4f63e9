"""A local cluster outlasts the fault of the etcd that the `local` extra brings."""

import asyncio
import contextlib
import itertools

import pytest

from rjcache._core.cluster.etcd import EtcdError, Expected
from rjcache._net.etcd import AsyncEtcd
from tests.support import wait_until
from tests.support.clusters import PATIENCE, Cluster

pytestmark = pytest.mark.cluster


def test_an_etcd_that_panics_at_an_abandoned_read_is_restarted():
    async def abandon_a_long_read(address, timeout):
        etcd = AsyncEtcd([address], timeout)
        with contextlib.suppress(EtcdError):
            await etcd.read(*["/many/"] * 100)
        await etcd.close()

    with Cluster(1) as cluster:
        if (version := cluster.ask_etcd(AsyncEtcd.version)) not in ("3.5.0", "3.5.1"):
            pytest.skip(f"etcd {version} is not the `local` extra's")
        many = {f"/many/{number}": b"" for number in range(100)}
        cluster.ask_etcd(lambda etcd: etcd.write(many, Expected({})))
        first, timeouts = cluster.pid("etcd"), itertools.cycle([0.005, 0.01, 0.02, 0.05, 0.1])

        def etcd_is_replaced():
            asyncio.run(abandon_a_long_read(cluster.etcd_address, next(timeouts)))
            return cluster.pid("etcd") != first

        wait_until(etcd_is_replaced, PATIENCE)
        assert "panic: unexpected error during txn" in cluster.log("etcd-0")
        # A join needs etcd.
        assert cluster.add_node() in cluster.node_ids
