"""A goodbye says that no request without a reply was applied, so it must wait for held replies."""

import pytest

from rjcache._core.keys import prefix_for, qualify
from rjcache._net.framing import frame
from rjcache.v1 import node_pb2 as pb
from tests.support.clusters import Cluster
from tests.support.replica_cluster import key_for_each_pair
from tests.support.wire import Wire

pytestmark = [pytest.mark.cluster, pytest.mark.long]

NOT_A_MESSAGE = frame(b"\xff" * 9)


@pytest.fixture(scope="module")
def cluster():
    with Cluster(2, replicas=1, lease_ttl=5) as cluster:
        yield cluster


def replies_before_the_end(cluster, *, takes_doubt, is_replica_frozen):
    """To a write, and to a frame behind it that makes the node hang up."""
    cluster.wait_stable()
    ring = cluster.ring()
    key = qualify(prefix_for(b""), key_for_each_pair(ring, "key")[0])
    replica = ring.replica_of(key).id
    with Wire(ring.home(key).address) as wire:
        put = wire.request(pb.OP_PUT_PLAIN, keys=[key], values=[b"value"], encodings=b"\0")
        put.takes_doubt = takes_doubt
        if is_replica_frozen:
            cluster.freeze(replica)
        try:
            wire.socket.sendall(frame(put.SerializeToString()) + NOT_A_MESSAGE)
            return list(iter(wire.receive, None))
        finally:
            cluster.thaw(replica)


@pytest.mark.parametrize("takes_doubt", [True, False])
def test_it_follows_the_reply_to_a_write_that_waited_for_its_replica(cluster, takes_doubt):
    reply, goodbye = replies_before_the_end(
        cluster, takes_doubt=takes_doubt, is_replica_frozen=False
    )
    assert (reply.status, goodbye.status) == (pb.STATUS_OK, pb.STATUS_GOODBYE)


def test_it_follows_word_that_a_write_is_in_doubt(cluster):
    reply, goodbye = replies_before_the_end(cluster, takes_doubt=True, is_replica_frozen=True)
    assert (reply.results[0].outcome, goodbye.status) == (pb.OUTCOME_IN_DOUBT, pb.STATUS_GOODBYE)


def test_it_is_not_said_to_an_older_caller_whose_write_is_in_doubt(cluster):
    assert replies_before_the_end(cluster, takes_doubt=False, is_replica_frozen=True) == []
