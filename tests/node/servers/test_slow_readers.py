import contextlib

import pytest

from rjcache import Client
from rjcache._net.framing import frame
from rjcache.testing import LocalCluster
from rjcache.v1 import node_pb2 as pb
from tests.support import memory_of
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("op", [pb.OP_GET, pb.OP_GET_PLAIN], ids=["general", "plain"])
def test_a_caller_that_never_reads_cannot_make_a_node_buffer_its_replies(op):
    with LocalCluster(1) as cluster, Client(cluster.url, strict=True, timeout=10) as cache:
        value, pid = bytes(2**20), cluster.pid(cluster.node_ids[0])
        cache.put("large", value)
        before = memory_of(pid, "VmHWM")
        with Wire(cache.status().nodes[0].address) as wire:
            asking = frame(wire.request(op, keys=[b"\0large"]).SerializeToString())
            wire.socket.settimeout(1)
            # This asks for a terabyte, and ends when the node stops reading.
            with contextlib.suppress(TimeoutError):
                wire.socket.sendall(asking * 2**20)
            assert cache.get("large") == value
            assert cache.status().nodes[0].hits < 100
            assert memory_of(pid, "VmHWM") - before < 32 * 2**20

            wire.socket.settimeout(15)
            for _ in range(120):
                reply = wire.receive()
                assert [*reply.values, *(result.value for result in reply.results)] == [value]


def test_replies_keep_their_order_when_the_socket_takes_only_part_of_one():
    with LocalCluster(1) as cluster, Client(cluster.url, strict=True, timeout=10) as cache:
        # The first is too much for a socket to take at once, and the rest must queue behind it.
        values = [bytes([n]) * size for n, size in enumerate([8 * 2**20, 10, 2**20, 10] * 3)]
        cache.put_many({str(number): value for number, value in enumerate(values)})
        with Wire(cache.status().nodes[0].address) as wire:
            for number in range(len(values)):
                request = wire.request(pb.OP_GET_PLAIN, keys=[b"\0%d" % number])
                wire.socket.sendall(frame(request.SerializeToString()))
                # A round trip on another connection, so that each request is read by itself.
                cache.get("other")
            assert all(wire.receive().values == [value] for value in values)
