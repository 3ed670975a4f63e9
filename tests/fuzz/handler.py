"""Requests to a simulated node. Each input gets a new cluster, so that a finding repeats."""

from google.protobuf.message import DecodeError

from rjcache._core.routing import plain_messages
from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_INTEGER
from tests.simulation.scenario import started
from tests.support.nodes import header_for

SEPARATOR = b"\xfe\xfe"
_MOST_REQUESTS = 16
# Simulated seconds. No request may wait for more than 30.
_PATIENCE = 35
_KEYS = [b"\0a", b"\0b", b"\1nc"]


def check(data):
    """Every request is answered, and the node goes on serving."""
    with started(seed=0, nodes=1, max_items=3, store=StoreKind.AUTO) as cluster:
        ((process, node),) = cluster.nodes
        for part in data.split(SEPARATOR)[:_MOST_REQUESTS]:
            # No fuzzer would guess the header's ids. A field in the part overrides the header's.
            op = pb.OP_PUT_PLAIN if part[:1] == b"P" else pb.OP_GET_PLAIN
            _ask(cluster, process, node, header_for(node, op) + part[1:])
        cluster.kernel.run_for(0.3)
        assert node.describe().state == "serving"
        store = node.entries.store
        assert 0 <= store.items <= store.max_items
        assert 0 <= store.used_bytes <= store.max_memory


def _ask(cluster, process, node, message):
    if encoded := node.fast_path.answer(message):
        reply = pb.Reply.FromString(encoded)
        assert reply.stored or len(reply.values) == len(pb.Request.FromString(message).keys)
        return
    try:
        request = pb.Request.FromString(message)
    except DecodeError:
        return
    reply = node.handler.handle(request)
    if not isinstance(reply, pb.Reply):
        replies = []
        process.spawn(reply, then=replies.append)
        assert cluster.kernel.run_until(lambda: replies, _PATIENCE), "no reply came"
        (reply,) = replies
    assert reply.id == request.id
    assert bool(reply.error) == (reply.status != pb.STATUS_OK)
    assert len(reply.results) in (0, len(request.keys))


def _both_forms(op):
    """Without writes and with them, since each operation takes only one of the two."""
    writes = [
        pb.Write(value=b"7", encoding=ENCODING_INTEGER, ttl=60, delta=1, initial=1),
        pb.Write(value=b"value", evict=True, token=1, expect=1),
        pb.Write(value=b"other", ttl=0.1),
    ]
    return [
        b"G" + pb.Request(op=op, timeout=0.1, keys=_KEYS, writes=each).SerializeToString()
        for each in ([], writes)
    ]


_PLAIN_PUT = plain_messages.write_put(b"P", _KEYS[:1], [b"1"], bytes([ENCODING_INTEGER]), 60.0)
_PLAIN_GET = plain_messages.write_get(b"G", _KEYS)
SEEDS = [SEPARATOR.join([_PLAIN_PUT, *_both_forms(op), _PLAIN_GET]) for op in pb.Op.values()]
