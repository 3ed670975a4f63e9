import contextlib

import pytest

from tests.daemons.security.secured import SECOND_TOKEN, SERVER_NAME, TOKEN, Authority
from tests.node.redis.nodes import RedisCluster


@pytest.fixture
def keep():
    """Closes a caller at the end of the test."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture(scope="package")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"), SERVER_NAME)


def _guarded(variables, tls=None):
    """Its limits are low, so that a test reaches them soon."""
    variables |= {"RJCACHE_MAX_VALUE": "2MiB", "RJCACHE_MAX_CONNECTIONS": "64"}
    with RedisCluster(2, {"RJCACHE_TOKEN": f"{TOKEN} {SECOND_TOKEN}", **variables}, tls) as cluster:
        yield cluster
        cluster.assert_no_failure_was_logged()


@pytest.fixture(scope="package")
def plain():
    yield from _guarded({})


@pytest.fixture(scope="package")
def mutual(authority):
    yield from _guarded({"RJCACHE_TLS_MUTUAL": "1", **authority.variables()}, authority.tls())


@pytest.fixture(params=["plain", "mutual"])
def cluster(request):
    """With no caller left from an earlier test."""
    cluster = request.getfixturevalue(request.param)
    cluster.wait_for("connections", 0)
    return cluster
