"""Requests that a node posts to another, with no task to wait for their replies."""

import asyncio
from types import SimpleNamespace

import pytest

from rjcache._core.routing.plain_messages import Encoded
from rjcache._net.framing import LENGTH_SIZE, frame
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.replication import wire
from rjcache_node.peer_connection import Posted
from tests.support.nodes import CLUSTER, header_for, member
from tests.support.pairs import Pair
from tests.support.stores import needs_compiled

RECEIPT = wire.RECEIPT.pack(1000, 1, False)


def exchange(messages, answer):
    """Posts them all, and answers the last first. Returns what each one's sender is given."""
    frames, given = [], [None] * len(messages)

    async def post():
        posted = Posted(SimpleNamespace(), frames.append)
        for at, message in enumerate(messages):
            request = Encoded(pb.OP_REPLICATE, 1, message)
            posted.send(request, lambda reply, at=at: given.__setitem__(at, reply))
        for reply in reversed([frame(answer(each[LENGTH_SIZE:])) for each in frames]):
            assert posted.is_whole_reply(reply)
            posted.take_frame(reply)

    asyncio.run(post())
    return given


@needs_compiled
def test_each_receipt_of_a_fast_path_reaches_its_own_sender_as_bytes():
    node, home = Pair().replica, member("a").incarnation
    node.replica.sources.add(home)
    first = node.replica.sequences[home] + 1
    # Enough for their ids to differ in more than one byte.
    heads = [wire.HEAD.pack(CLUSTER, home, first + at, 1000) for at in range(300)]
    header = header_for(node, pb.OP_REPLICATE)
    receipts = []

    def answer(message):
        node.replica.tenure += 1
        reply = node.fast_path.answer(message)
        receipts.extend(pb.Reply.FromString(reply).values)
        return reply

    messages = [header + pb.Request(values=[head]).SerializeToString() for head in heads]
    assert exchange(messages, answer) == receipts
    assert len(set(receipts)) == len(heads)


@pytest.mark.parametrize(
    "fields",
    [
        {"values": [RECEIPT]},
        # These two are as long as a fast path's receipt.
        {"values": [RECEIPT], "keys": [b"\0k"]},
        {"values": [RECEIPT], "encodings": b"\0\0\0"},
        {"status": pb.STATUS_NOT_READY, "error": "it has another ring"},
    ],
)
def test_any_other_reply_is_given_whole(fields):
    def answer(message):
        return pb.Reply(id=pb.Request.FromString(message).id, **fields).SerializeToString()

    (given,) = exchange([b""], answer)
    assert given == pb.Reply(id=given.id, **fields)
