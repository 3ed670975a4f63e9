import contextlib
import platform
import shutil

import pytest
import redis

from benchmarks.servers import redis_servers
from rjcache._net.addresses import split_address
from tests.daemons.security.secured import TOKEN, SecuredCluster
from tests.redis_protocol.wire import Connection
from tests.support.clusters import KEYS, LONG_LEASE_TTL, Cluster, on_the_wire
from tests.support.resp import Caller


@pytest.fixture(scope="package")
def cluster():
    with Cluster(3, lease_ttl=LONG_LEASE_TTL) as running:
        yield running


@pytest.fixture
def url(cluster):
    """Of three nodes that hold nothing."""
    with redis.from_url(cluster.redis_url) as client:
        client.flushall()
    return cluster.redis_url


@pytest.fixture
def addresses(cluster, url):
    """Each node's Redis port."""
    return [cluster._redis_address(node) for node in cluster.node_ids]


@pytest.fixture
def urls(addresses):
    return [f"redis://{address}" for address in addresses]


@pytest.fixture
def callers(addresses):
    """One at each node."""
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Caller(address)) for address in addresses]


@pytest.fixture(scope="package")
def names_at_every_home(cluster):
    """Gives a name for each node, given how a library turns a name into a key."""
    ring = cluster.ring()

    def choose(key_for):
        by_home = {ring.home(on_the_wire(key_for(name))).id: name for name in KEYS}
        return [by_home[node] for node in cluster.node_ids]

    return choose


@pytest.fixture(scope="package")
def keys(names_at_every_home):
    """One at each home."""
    return names_at_every_home(str)


@pytest.fixture(scope="package")
def guarded_address():
    """Of nodes that want `TOKEN`."""
    with SecuredCluster(2, {"RJCACHE_TOKEN": TOKEN}, lease_ttl=LONG_LEASE_TTL) as running:
        yield running.redis_url.removeprefix("redis://")


@pytest.fixture(scope="module")
def theirs():
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    if platform.machine() != "x86_64":
        pytest.skip("needs x86-64, since Redis adds floats differently elsewhere")
    with contextlib.ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            # Its SORT, and its scripts, order text by the locale.
            patch.setenv("LC_ALL", "C")
            servers = stack.enter_context(redis_servers(1))
        connection = stack.enter_context(Connection(servers.addresses[0]))
        if b"redis_version:7.0." not in connection.ask(b"INFO", b"server").body:
            pytest.skip("needs redis-server 7.0, since other releases word their errors otherwise")
        # So that, as with ours, one long member does not take the order from a small collection.
        for setting in ("hash-max-listpack-value", "zset-max-listpack-value"):
            assert connection.ask("CONFIG", "SET", setting, 16_384).head == b"+OK"
        yield servers.addresses[0]


@pytest.fixture
def ours(url):
    return split_address(url.removeprefix("redis://"))
