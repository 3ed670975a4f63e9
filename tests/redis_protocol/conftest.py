import pytest
import redis

from tests.daemons.security.secured import TOKEN, SecuredCluster
from tests.support.clusters import LONG_LEASE_TTL, Cluster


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


@pytest.fixture(scope="package")
def guarded_address():
    """Of nodes that want `TOKEN`."""
    with SecuredCluster(2, {"RJCACHE_TOKEN": TOKEN}, lease_ttl=LONG_LEASE_TTL) as running:
        yield running.redis_url.removeprefix("redis://")
