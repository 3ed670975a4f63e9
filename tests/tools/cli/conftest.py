import functools
import socket

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import run_rjcache


@pytest.fixture(scope="package")
def cluster():
    with LocalCluster(2) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster.url, timeout=5, strict=True) as client:
        yield client


@pytest.fixture
def rjcache(cluster):
    return functools.partial(run_rjcache, env={"RJCACHE_URL": cluster.url})


@pytest.fixture
def dead_url():
    """An address that is held, so that nothing else has it, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"rjcache://127.0.0.1:{held.getsockname()[1]}"
