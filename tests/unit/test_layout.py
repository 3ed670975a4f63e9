import math
import random

import pytest

from rjcache._core import layout
from rjcache._core.ring import RingId
from rjcache.v1 import node_pb2 as pb

VIEW = {"member": 2**63, "cluster": 7, "epoch": 300, "loads": 5}
GET, PUT = (
    layout.heading(op, 2**63, RingId(7, 300, 0), 5) for op in (pb.OP_GET_PLAIN, pb.OP_PUT_PLAIN)
)


@pytest.mark.parametrize("size", [0, 1, 127, 128, 2**14 - 1, 2**14, 2**21, layout.LONGEST_VALUE])
@pytest.mark.parametrize("key", [b"k", b"k" * layout.LONGEST_KEY], ids=["short", "longest"])
def test_protobuf_reads_the_fixed_layout_as_it_is_meant(key, size):
    value = bytes(size)
    get = layout.write_get(GET, 0.5, key)
    assert pb.Request.FromString(get) == pb.Request(
        op=pb.OP_GET_PLAIN, timeout=0.5, keys=[key], **VIEW
    )
    assert layout.read_get(get, len(GET)) == key

    put = layout.write_put(PUT, 0.5, key, value, 3, math.inf)
    fields = {"keys": [key], "values": [value], "encodings": b"\3", "ttl": math.inf, **VIEW}
    assert pb.Request.FromString(put) == pb.Request(op=pb.OP_PUT_PLAIN, timeout=0.5, **fields)
    assert layout.read_put(put, len(PUT)) == (key, value, 3, math.inf)

    found = layout.write_found(size, 3) + value
    assert pb.Reply.FromString(found) == pb.Reply(values=[value], encodings=b"\3")
    assert layout.read_found(found) == layout.read_found(memoryview(found)) == (value, 3)


def test_whatever_is_read_by_position_protobuf_reads_the_same():
    rng, recognised = random.Random(1), 0
    for _ in range(5000):
        get = damaged(rng, layout.write_get(b"", 1, b"a key"))
        put = damaged(rng, layout.write_put(b"", 1, b"a key", b"a value", 1, 60))
        found = damaged(rng, layout.write_found(7, 1) + b"a value")
        if key := layout.read_get(get, 0):
            assert pb.Request.FromString(get).keys == [key]
        if read := layout.read_put(put, 0):
            parsed = pb.Request.FromString(put)
            assert (*parsed.keys, *parsed.values, *parsed.encodings) == read[:3]
        if value := layout.read_found(found):
            assert pb.Reply.FromString(found) == pb.Reply(
                values=value[:1], encodings=bytes(value[1:])
            )
        recognised += bool(key) + bool(read) + bool(value)
    assert 1000 < recognised < 10_000


def damaged(rng, message):
    at = rng.randrange(len(message) + 1)
    return message[:at] + rng.randbytes(rng.randrange(3)) + message[at + rng.randrange(3) :]
