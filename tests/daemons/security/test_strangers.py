"""One daemon's secrets differ from the rest's."""

import json

import pytest

from rjcache import Client
from tests.daemons.security.secured import SECOND_TOKEN, TOKEN, WRONG_TOKEN, SecuredCluster
from tests.support import run_rjcache, wait_until
from tests.support.clusters import KEYS, PATIENCE, all_set_to

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster():
    with SecuredCluster(2, {"RJCACHE_TOKEN": f"{TOKEN} {SECOND_TOKEN}"}) as cluster:
        yield cluster


def status(url, token, *options):
    done = run_rjcache(
        "status", "--url", url, "--timeout", 5, *options, env={"RJCACHE_TOKEN": token}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("tokens", "cause"),
    [
        (WRONG_TOKEN, "it refuses the coordinator's token"),
        (f"{WRONG_TOKEN} {TOKEN}", "the coordinator coordinator-0 refuses its token"),
    ],
    ids=["accepts another", "only sends another"],
)
def test_a_node_with_another_token_gets_no_cell_and_says_why(cluster, tokens, cause):
    members = cluster.node_ids
    stranger = cluster.start_stranger(RJCACHE_TOKEN=tokens)
    wait_until(lambda: cause in cluster.log(stranger), PATIENCE, "the cause in its log")
    # A client may well meet the stranger first.
    for seeds in ([stranger, members[0]], [members[0], stranger]):
        with Client(cluster._url_of(seeds), token=TOKEN, timeout=5, strict=True) as cache:
            cache.put_many(all_set_to(tokens))
            assert cache.get_many(KEYS) == all_set_to(tokens)
    report = json.loads(status(cluster.url, TOKEN, "--json"))
    assert [node["id"] for node in report["nodes"]] == members
    assert [(node["id"], cause in node["reason"]) for node in report["waiting"]] == [
        (stranger, True)
    ]
    cluster.drain(stranger)


def test_status_shows_a_member_that_refuses_the_token_beside_the_others(cluster):
    # As in the middle of a rotation.
    behind = cluster.start_stranger(RJCACHE_TOKEN=TOKEN)
    cluster.wait_stable()
    for url in (cluster.url, cluster.grpc_url):
        _, *rows, _, _ = map(str.split, status(url, SECOND_TOKEN).splitlines())
        states = {row[0]: row[2] for row in rows}
        assert states == {"node-0": "serving", "node-1": "serving", behind: "unauthorized"}
    cluster.drain(behind)


def test_both_transports_trust_a_private_ca_in_the_systems_store(ours, monkeypatch):
    variables = {**ours.variables(), "RJCACHE_TLS_CA": "", "SSL_CERT_FILE": ours.ca}
    monkeypatch.setenv("SSL_CERT_FILE", ours.ca)
    with (
        SecuredCluster(1, variables) as cluster,
        Client(cluster.grpc_url, tls=ours.tls(ca=None), timeout=5) as cache,
    ):
        wait_until(lambda: cache.status().nodes[0].byte_bound, what="the answer to a load report")
