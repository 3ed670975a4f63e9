import pytest

from tests.daemons.security.secured import (
    SECOND_TOKEN,
    SERVER_NAME,
    TOKEN,
    Authority,
    SecuredCluster,
)


@pytest.fixture(scope="package")
def ours(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ours"), SERVER_NAME)


@pytest.fixture(scope="package")
def theirs(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("theirs"), SERVER_NAME)


@pytest.fixture(scope="package")
def mutual(ours):
    """Two nodes, with two tokens and mutual TLS."""
    variables = {"RJCACHE_TOKEN": f"{TOKEN} {SECOND_TOKEN}", "RJCACHE_TLS_MUTUAL": "1"}
    with SecuredCluster(2, {**variables, **ours.variables()}) as cluster:
        yield cluster
