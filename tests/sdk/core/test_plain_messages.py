import math
import random

import pytest

from rjcache._core.cluster.ring import RingId
from rjcache._core.routing import plain_messages
from rjcache.v1 import node_pb2 as pb

VIEW = {"member": 2**63, "cluster": 7, "epoch": 300, "loads": 5, "timeout": 0.5}
GET, PUT = (
    plain_messages.header(op, 2**63, RingId(7, 300, 0), 5, 0.5)
    for op in (pb.OP_GET_PLAIN, pb.OP_PUT_PLAIN)
)


@pytest.mark.parametrize("size", [0, 1, 127, 128, 2**14 - 1, 2**14, 2**21])
@pytest.mark.parametrize("keys", [[b"k"], [b"k" * 127, b"k" * 128, b"k" * 4096]], ids=len)
def test_protobuf_reads_requests_as_they_are_meant(keys, size):
    assert pb.Request.FromString(plain_messages.write_get(GET, keys)) == pb.Request(
        op=pb.OP_GET_PLAIN, keys=keys, **VIEW
    )
    fields = {"keys": keys, "values": [bytes(size)] * len(keys), "encodings": b"\3" * len(keys)}
    for ttl, sent in ((None, math.inf), (60, 60.0), (0.5, 0.5)):
        put = plain_messages.write_put(PUT, *fields.values(), ttl)
        assert pb.Request.FromString(put) == pb.Request(
            op=pb.OP_PUT_PLAIN, ttl=sent, **fields, **VIEW
        )


@pytest.mark.parametrize("id_", [1, 127, 128, 2**40])
def test_an_id_that_is_added_replaces_any_other(id_):
    message = pb.Request(id=5, keys=[b"key"]).SerializeToString()
    assert pb.Request.FromString(plain_messages.with_id(message, id_)) == pb.Request(
        id=id_, keys=[b"key"]
    )


FOUND = bytes.fromhex("3a0101 3287808000") + b"a value"


def test_a_sole_value_is_read_by_position():
    assert (
        plain_messages.read_found(FOUND)
        == plain_messages.read_found(memoryview(FOUND))
        == (b"a value", 1)
    )


def test_whatever_is_read_by_position_protobuf_reads_the_same():
    rng, recognised = random.Random(1), 0
    for _ in range(5000):
        at = rng.randrange(len(FOUND) + 1)
        damaged = FOUND[:at] + rng.randbytes(rng.randrange(3)) + FOUND[at + rng.randrange(3) :]
        if found := plain_messages.read_found(damaged):
            recognised += 1
            reply = pb.Reply(values=found[:1], encodings=bytes(found[1:]))
            assert pb.Reply.FromString(damaged) == reply
    assert 500 < recognised < 2500


def test_a_near_caches_fields_turn_a_plain_get_into_its_own():
    message = plain_messages.write_get(GET, [b"key"]) + plain_messages.as_near(2**63, 9)
    assert pb.Request.FromString(message) == pb.Request(
        op=pb.OP_GET_NEAR, keys=[b"key"], client=2**63, heard=9, **VIEW
    )


def test_whatever_is_read_as_a_grant_protobuf_reads_the_same():
    granted = FOUND + pb.Reply(lease=0.5, ttls=[60]).SerializeToString()
    rng, recognised = random.Random(1), 0
    for _ in range(5000):
        at = rng.randrange(len(granted) + 1)
        damaged = granted[:at] + rng.randbytes(rng.randrange(3)) + granted[at + rng.randrange(3) :]
        if grant := plain_messages.read_granted(damaged):
            recognised += 1
            (value, encoding), lease, ttl = grant
            reply = pb.Reply(values=[value], encodings=bytes([encoding]), lease=lease, ttls=[ttl])
            assert pb.Reply.FromString(damaged) == reply
    assert 500 < recognised < 2500
