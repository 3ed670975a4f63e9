"""Daemons and clients that reach etcd only through `etcd grpc-proxy`."""

import asyncio
import socket

import pytest

from rjcache._core.cluster.etcd import EtcdError, Expected
from rjcache._net.etcd import AsyncEtcd
from tests.support import wait_until
from tests.support.clusters import KEYS, PATIENCE, Cluster, all_set_to, connect

pytestmark = pytest.mark.cluster


# The proxy gives up on a renewal after six seconds, and looks once a second.
PROXY_GIVES_UP = 8


class BehindProxy(Cluster):
    def _start_etcd(self, *names):
        super()._start_etcd(*names)
        self.proxy = self.free_address()
        options = [f"--endpoints={self.etcd_address}", f"--listen-addr={self.proxy}"]
        options += [f"--advertise-client-url={self.proxy}", f"--data-dir={self.folder / 'proxy'}"]
        self.spawn("proxy", [self._etcd_binary, "grpc-proxy", "start", *options])
        wait_until(self._proxy_listens, PATIENCE)

    def _proxy_listens(self):
        host, port = self.proxy.split(":")
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    def _etcd_endpoints_for(self, id):
        return [self.proxy]


@pytest.fixture(scope="module")
def cluster():
    with BehindProxy(1, lease_ttl=5) as cluster:
        yield cluster


def test_a_node_serves_joins_and_drains(cluster):
    with connect(f"etcd://{cluster.proxy}/default") as cache:
        cache.put_many(all_set_to(1))
        cluster.drain(cluster.add_node())
        assert cache.get_many(KEYS) == all_set_to(1)


def test_a_lease_is_renewed_until_it_is_revoked(cluster):
    async def ask(etcd):
        lease = await etcd.grant(PATIENCE)
        assert await etcd.renew(lease.id)
        assert await etcd.renew(lease.id)
        await etcd.revoke(lease.id)
        assert not await etcd.renew(lease.id)

    cluster.ask_etcd(ask, cluster.proxy)


def test_a_watch_tells_of_each_change(cluster):
    async def ask(etcd):
        calls = asyncio.Queue()
        watching = asyncio.create_task(etcd.watch("/watched/", lambda: calls.put_nowait("call")))
        watching.add_done_callback(lambda _: calls.put_nowait("the end"))
        async with asyncio.timeout(PATIENCE):
            assert await calls.get() == "call"
            for value in (b"1", b"2"):
                await etcd.write({"/watched/key": value}, Expected({}))
                assert await calls.get() == "call"
        watching.cancel()

    cluster.ask_etcd(ask, cluster.proxy)


def test_the_version_and_the_alarms_are_etcds_own(cluster):
    assert cluster.ask_etcd(AsyncEtcd.version, cluster.proxy) == cluster.ask_etcd(AsyncEtcd.version)
    assert cluster.ask_etcd(AsyncEtcd.alarms, cluster.proxy) == []


def test_the_time_that_a_lease_has_left_is_not_taken_for_a_renewal():
    async def ask(etcd):
        lease = await etcd.grant(PATIENCE)
        cluster.freeze("etcd")
        asyncio.get_running_loop().call_later(PROXY_GIVES_UP, cluster.thaw, "etcd")
        with pytest.raises(EtcdError, match="did not renew"):
            await etcd.renew(lease.id)

    with BehindProxy(1, lease_ttl=5) as cluster:
        cluster.ask_etcd(ask, cluster.proxy)
