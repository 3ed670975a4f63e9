"""Daemons that cannot start, and nodes that start again."""

import socket
import sys

import pytest

from rjcache._net.channels import blocking_channel
from tests.support import wait_until
from tests.support.clusters import (
    LEASE_TTL,
    PATIENCE,
    Cluster,
    all_set_to,
    connect,
    keys_at,
    succeeds,
    write_through_trouble,
)

pytestmark = pytest.mark.cluster


NODE, COORDINATOR = "rjcache_node", "rjcache_coordinator"


@pytest.fixture(scope="module")
def cluster():
    with Cluster(1) as running:
        yield running


@pytest.fixture
def start(cluster, namespace):
    """Starts a daemon whose options are good but for those given, and returns its name."""

    def start(module, *options):
        good = [f"--etcd={cluster.etcd_address}", f"--listen={cluster.free_address()}"]
        if module == NODE:
            good.append(f"--grpc-listen={cluster.free_address()}")
        good += [f"--lease-ttl={LEASE_TTL}", "--http-listen=off"]
        cluster.spawn(namespace, [sys.executable, "-m", module, *good, *options])
        return namespace

    return start


def last_words(cluster, name):
    assert cluster.exit_code(name) > 0
    *earlier, last = cluster.log(name).splitlines()
    assert all(" INFO " in line or " WARNING " in line for line in earlier), earlier
    assert last.startswith("error: ")
    return last


@pytest.mark.parametrize(
    ("module", "option", "port"),
    [
        (NODE, "--listen", "direct"),
        (NODE, "--grpc-listen", "grpc"),
        (NODE, "--http-listen", "direct"),
        (COORDINATOR, "--listen", "grpc"),
    ],
)
def test_a_port_in_use_is_named(cluster, start, module, option, port):
    taken = getattr(cluster.addresses("node-0"), port)
    error = last_words(cluster, start(module, f"{option}={taken}"))
    assert taken in error
    assert "in use" in error


def test_an_id_in_use_is_named_and_its_node_is_left_alone(cluster, start):
    (before,) = cluster.ring().members
    error = last_words(cluster, start(NODE, "--id=node-0"))
    assert f"'node-0' is in use by the node at {before.address}" in error
    assert [member.incarnation for member in cluster.ring().members] == [before.incarnation]


@pytest.mark.parametrize(
    ("module", "option"),
    [
        (NODE, "--max-memory=lots"),
        (NODE, "--max-items=0"),
        (NODE, "--lease-ttl=1"),
        (NODE, "--listen=127.0.0.1:99999"),
        (NODE, "--etcd=127.0.0.1:port"),
        (NODE, "--max-memroy=1GiB"),
        (COORDINATOR, "--epsilon=nan"),
        (COORDINATOR, "--cluster=a/b"),
    ],
)
def test_a_wrong_option_is_named_in_one_line(cluster, start, module, option):
    name = start(module, option)
    assert option.partition("=")[0] in last_words(cluster, name)
    assert len(cluster.log(name).splitlines()) == 1


@pytest.mark.parametrize("module", [NODE, COORDINATOR])
def test_with_no_etcd_a_daemon_says_so_once_and_waits(cluster, start, module):
    nowhere = cluster.free_address()
    name = start(module, f"--etcd={nowhere}")
    wait_until(lambda: nowhere in cluster.log(name), PATIENCE, "a warning")
    cluster.drain(name)
    assert cluster.exit_code(name) == 0
    (warning,) = (line for line in cluster.log(name).splitlines() if nowhere in line)
    assert f"etcd at {nowhere}: connection refused; trying again" in warning.lower()
    assert "Traceback" not in cluster.log(name)


def test_clients_that_kept_failing_use_a_node_as_soon_as_it_is_back():
    with (
        Cluster(1) as cluster,
        connect(cluster.url, timeout=2) as direct,
        connect(cluster.grpc_url, timeout=2) as over_grpc,
    ):
        (node,) = cluster.node_ids
        keys = keys_at(cluster.ring(), node)
        for cache in (direct, over_grpc):
            write_through_trouble(cache, all_set_to("before", keys))
        cluster.kill(node)
        assert not any(succeeds(cache.get, key) for cache in (direct, over_grpc) for key in keys)

        cluster.restart_node(node)
        assert [direct.incr(keys[0]), over_grpc.incr(keys[0])] == [1, 2]


def test_the_wait_between_reconnections_stops_growing():
    """Once it has, a minute away is like a few seconds. Uncapped, it passes 3 s here."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(3)
        with blocking_channel(f"127.0.0.1:{listener.getsockname()[1]}", None) as channel:
            call = channel.unary_unary("/any/Call").future(b"", PATIENCE, wait_for_ready=True)
            for _ in range(12):
                listener.accept()[0].close()
            assert call.cancel()
