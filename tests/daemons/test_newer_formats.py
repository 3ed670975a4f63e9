"""A daemon that finds a newer release's record in etcd says so, and changes nothing."""

import pytest

from rjcache._core.cluster.etcd import Expected
from rjcache._core.cluster.ring import FORMAT
from rjcache.v1 import control_pb2 as pb
from tests.support import wait_until
from tests.support.clusters import PATHS, PATIENCE, Cluster, seconds_pass
from tests.support.rings import registered

pytestmark = pytest.mark.cluster


COMPLAINT = f"has format {FORMAT + 1}, and this release reads up to {FORMAT}: upgrade rjcache"
# A daemon tries again ten times a second.
SEVERAL_TRIES = 0.5


@pytest.fixture
def cluster():
    with Cluster(1) as cluster:
        yield cluster


def read(cluster, *keys):
    return cluster.ask_etcd(lambda etcd: etcd.read(*keys))


def write(cluster, values):
    encoded = {key: message.SerializeToString() for key, message in values.items()}
    assert cluster.ask_etcd(lambda etcd: etcd.write(encoded, Expected({})))
    return read(cluster, *values)


def wait_for_log(cluster, name, text):
    wait_until(lambda: text in cluster.log(name), PATIENCE, f"{name} to log {text!r}")


def test_a_newer_ring_is_left_alone_by_running_and_starting_daemons(cluster):
    old = cluster.ring()
    ring = pb.Ring.FromString(old.successor(old.members, nonce=1).encoded)
    ring.format = FORMAT + 1
    written = write(cluster, {PATHS.ring: ring, PATHS.head: ring.id})
    for name in ("node-0", "coordinator-0"):
        wait_for_log(cluster, name, f"the ring {COMPLAINT}")

    # An earlier trouble must not hide this one.
    cluster.freeze("etcd")
    newcomer = cluster._start_node()
    wait_for_log(cluster, newcomer, "trying again")
    cluster.thaw("etcd")
    wait_for_log(cluster, newcomer, f"the ring {COMPLAINT}")

    wait_until(seconds_pass(SEVERAL_TRIES))
    assert read(cluster, *written, PATHS.nodes + newcomer) == written
    assert cluster.node_ids == ["node-0", newcomer]


def test_a_newer_registration_is_left_alone_and_holds_the_ring_still(cluster):
    key = PATHS.nodes + "node-1"
    ring = read(cluster, PATHS.ring, PATHS.head)
    registration = registered("a", 0, format=FORMAT + 1, cluster=0)
    registration.member.id = "node-1"
    written = write(cluster, {key: registration})
    assert cluster._start_node() == "node-1"
    for name in ("node-1", "coordinator-0"):
        wait_for_log(cluster, name, f"the registration {key!r} {COMPLAINT}")

    wait_until(seconds_pass(SEVERAL_TRIES))
    assert read(cluster, *ring, key) == ring | written

    # The format alone held the coordinator back. Now it tries the address, where nothing listens.
    registration.format = FORMAT
    write(cluster, {key: registration})
    wait_for_log(cluster, "coordinator-0", "node node-1 waits to join")
