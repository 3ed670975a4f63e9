"""The nodes are healthy, and the trouble is on a client's link."""

import socket
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache import Unavailable
from rjcache._net.channels import blocking_channel
from rjcache._tools.chaos.cluster import ProxiedCluster
from rjcache._tools.chaos.proxy import CLIENTS, Proxy
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from tests.support import wait_until
from tests.support.awaited import keys_by_home
from tests.support.clusters import LONG_LEASE_TTL, PATIENCE, connect, succeeds

pytestmark = pytest.mark.cluster


class LossyProxy(Proxy):
    """Passes nothing back on the first connection that carries `marker`."""

    marker = None
    deaf = None

    def hang_up(self):
        self.deaf.shutdown(socket.SHUT_RDWR)
        self.deaf = None

    def _passes(self, data, source, sink, link):
        if self.marker and self.marker in data:
            self.marker, self.deaf = None, source
        return sink is not self.deaf


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rjcache._tools.chaos.cluster.Proxy", LossyProxy)
        with ProxiedCluster(2, lease_ttl=LONG_LEASE_TTL) as running:
            yield running


def test_a_client_cut_off_from_a_healthy_home_writes_nowhere(cluster, new_client, url, namespace):
    ring, cache = cluster.ring(), new_client(url, timeout=0.3)
    home, other = ring.members
    with connect(cluster.url, namespace=namespace) as observer:
        key = keys_by_home(observer)[home.id][0]
        observer.put(key, b"old")
        held = [node.items for node in observer.status().nodes]
        wait_until(lambda: succeeds(cache.get, key), PATIENCE, "a connection")

        cluster.proxy.cut(CLIENTS, home.id)
        try:
            for _ in range(2):
                with pytest.raises(Unavailable, match=home.id):
                    cache.put(key, b"new")
            # A caller that goes through the other node still reaches the home.
            with blocking_channel(other.grpc_address, None) as channel:
                request = cache_pb2.GetRequest(namespace=namespace, key=key.encode())
                assert cache_pb2_grpc.CacheStub(channel).Get(request, PATIENCE).value == b"old"
        finally:
            cluster.proxy.mend()
        assert [node.items for node in observer.status().nodes] == held
    assert cluster.ring().id == ring.id


@pytest.mark.parametrize("write", ["incr", "add", "put"])
def test_a_write_whose_reply_is_lost_is_applied_once(cluster, new_client, url, namespace, write):
    cache, key = new_client(url), uuid.uuid4().hex
    with connect(cluster.url, namespace=namespace) as observer, ThreadPoolExecutor(1) as pool:
        cluster.proxy.marker = key.encode()
        call = pool.submit(getattr(cache, write), key, 7)
        wait_until(lambda: cluster.proxy.deaf, PATIENCE, "the request")
        applied = wait_until(lambda: observer.get_versioned(key), PATIENCE, "the write")
        cluster.proxy.hang_up()

        with pytest.raises(Unavailable, match="may or may not") as caught:
            call.result()
        assert caught.value.maybe_applied
        assert applied.value == 7
        assert cache.get_versioned(key) == applied
