"""How the streams to etcd end."""

import asyncio
import re
from collections import Counter

import pytest

from rjcache._core.cluster.etcd import EtcdError
from rjcache._net.etcd import AsyncEtcd
from rjcache.testing._etcd import _get
from tests.support import wait_until
from tests.support.clusters import PATIENCE, Cluster

pytestmark = pytest.mark.cluster


class OnlyEtcd(Cluster):
    def _start_daemon(self, module, id, options):
        pass

    def _wait_stable(self, timeout, needs=()):
        pass


@pytest.fixture(scope="module")
def cluster():
    with OnlyEtcd(1) as cluster:
        yield cluster


def test_etcd_counts_no_renewal_as_a_failed_request(cluster):
    """Its usual alerts fire on those."""

    def renewals():
        """By the code that they ended with."""
        text = _get(cluster._etcd["etcd-0"], "/metrics").decode()
        pattern = (
            r'grpc_server_handled_total{grpc_code="(\w+)",grpc_method="LeaseKeepAlive".* (\d+)'
        )
        return Counter({code: int(count) for code, count in re.findall(pattern, text)})

    async def ask(etcd):
        assert await etcd.renew((await etcd.grant(PATIENCE)).id)

    before = renewals()
    cluster.ask_etcd(ask)
    assert wait_until(lambda: renewals() - before, what="etcd to count it") == {"OK": 1}


def test_streams_that_wait_to_connect_end_when_their_member_is_left(cluster):
    async def ask():
        etcd = AsyncEtcd([cluster.etcd_address], timeout=0.2)
        # The read comes first, so it times out first, and closes the channel under the others.
        calls = etcd.read("/key"), etcd.renew(1), etcd.watch("/", pytest.fail)
        async with asyncio.timeout(10):
            outcomes = await asyncio.gather(*calls, return_exceptions=True)
        await etcd.close()
        return outcomes

    cluster.freeze("etcd")
    try:
        assert list(map(type, asyncio.run(ask()))) == [EtcdError, EtcdError, type(None)]
    finally:
        cluster.thaw("etcd")
