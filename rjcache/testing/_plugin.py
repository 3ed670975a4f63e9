"""pytest's fixtures. Every pytest run loads this, so nothing starts until a test asks."""

import uuid
from collections.abc import Iterator

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster


@pytest.fixture(scope="session")
def rjcache_cluster() -> Iterator[LocalCluster]:
    """A local cluster of three nodes, shared by the whole run."""
    with LocalCluster() as cluster:
        yield cluster


@pytest.fixture
def rjcache_client(rjcache_cluster: LocalCluster) -> Iterator[Client]:
    """A strict client in an empty namespace of its own, which is cleared after the test."""
    namespace = f"test-{uuid.uuid4().hex}"
    # Patient and strict, so that a busy machine never looks like a miss.
    with Client(rjcache_cluster.url, namespace=namespace, timeout=10, strict=True) as client:
        yield client
        client.clear()
