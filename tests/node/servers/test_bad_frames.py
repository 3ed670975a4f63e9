import math

import pytest

from rjcache import Client
from rjcache._net.framing import frame
from rjcache.testing import LocalCluster
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_INTEGER
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


KEY = b"\0kept"


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(1) as cluster:
        yield cluster


@pytest.fixture
def address(cluster):
    """Each test must leave the node serving, and what it stored unharmed."""
    with Client(cluster.url, strict=True) as cache:
        cache.put("kept", "safe")
        yield cache.status().nodes[0].address
        assert cache.get("kept") == "safe"


def test_a_truncated_frame_is_not_applied(address):
    with Wire(address) as wire:
        put = wire.request(pb.OP_PUT, keys=[KEY], writes=[pb.Write(value=b"half sent")])
        wire.socket.sendall(frame(put.SerializeToString())[:-1])
        wire.socket.shutdown(1)
        assert wire.receive() is None


@pytest.mark.parametrize(
    ("greet", "data", "cause"),
    [
        (True, b"\xff\xff\xff\xff", "over the limit"),
        (False, b"GET / HTTP/1.1\r\n\r\n", "over the limit"),
        (True, frame(b"\xff" * 9), "not a message"),
    ],
)
def test_a_broken_frame_gets_its_cause_and_then_the_end(address, greet, data, cause):
    with Wire(address, greet) as wire:
        wire.socket.sendall(data)
        assert cause in wire.receive().error
        assert wire.receive() is None


def test_a_newer_protocol_is_refused_by_name(address):
    with Wire(address, greet=False) as wire:
        assert "protocol 2" in wire.ask(pb.Hello(protocol=2)).error


@pytest.mark.parametrize(
    ("op", "keys", "writes", "cause"),
    [
        (99, [KEY], [], "unknown"),
        (pb.OP_DELETE, [KEY, b""], [], "a key must be"),
        (pb.OP_DELETE, [KEY, b"\x09short"], [], "a key must be"),
        (pb.OP_DELETE, [KEY] * 5000, [], "may have 4096 keys"),
        (pb.OP_PUT, [KEY], [], "1 keys and 0 writes"),
        (pb.OP_PUT, [KEY], [pb.Write(ttl=math.nan)], "NaN"),
        (pb.OP_PUT, [KEY], [pb.Write(encoding=255)], "encoding 255"),
        (pb.OP_PUT, [KEY], [pb.Write(value=b"1e3", encoding=ENCODING_INTEGER)], "decimal"),
        (pb.OP_SET, [KEY], [pb.Write(conditions=[99])], "a condition is unknown"),
        (pb.OP_EDIT, [KEY], [pb.Write(edit=99)], "an edit or"),
    ],
)
def test_a_malformed_request_is_refused_whole(address, op, keys, writes, cause):
    with Wire(address) as wire:
        reply = wire.ask(wire.request(op, keys=keys, writes=writes))
        assert (reply.status, cause in reply.error) == (pb.STATUS_INVALID, True)
        assert wire.ask(wire.request(pb.OP_GET, keys=[KEY])).results[0].value == b"safe"


def test_a_request_meant_for_another_node_is_refused_and_not_shown_the_ring(address):
    with Wire(address) as wire:
        reply = wire.ask(wire.request(pb.OP_DELETE, keys=[KEY], member=1, cluster=1))
        assert (reply.status, reply.view.ring) == (pb.STATUS_MISDIRECTED, b"")
