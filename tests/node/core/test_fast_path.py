import random

import pytest

from rjcache._core.limits import MAX_BATCH_KEYS
from rjcache._core.routing import plain_messages
from rjcache._net.framing import frame
from rjcache.v1 import node_pb2 as pb
from tests.fuzz import fast_path
from tests.support import long
from tests.support.nodes import MAX_VALUE, StillRuntime, header_for, receive, serving_node
from tests.support.rings import member
from tests.support.stores import needs_compiled

pytestmark = needs_compiled
KEYS = [b"\0%d" % number for number in range(100)]


def get(node, *keys):
    return plain_messages.write_get(header_for(node, pb.OP_GET_PLAIN), keys)


def put(node, key, value=b"value"):
    return plain_messages.write_put(header_for(node, pb.OP_PUT_PLAIN), [key], [value], b"\0", 60)


@pytest.mark.parametrize("first", [0, 100, *map(long, range(200, 600, 100))])
def test_it_does_what_the_general_path_does(first):
    counts = [fast_path.check(random.Random(n).randbytes(4000)) for n in range(first, first + 100)]
    answered, left = map(sum, zip(*counts, strict=True))
    assert min(answered, left) > 4000


@pytest.mark.parametrize(
    "seed", fast_path.PARSER_SEEDS, ids=["rows", "run", "put", "get", "near get", "frame"]
)
def test_it_reads_a_message_that_is_cut_or_altered_as_protobuf_does(seed):
    for at in range(len(seed)):
        fast_path.check_parser(seed[:at])
        for byte in (0, 1, 0x7F, 0x80, 0xFF):
            fast_path.check_parser(seed[:at] + bytes([byte]) + seed[at + 1 :])


def test_a_client_reads_its_replies_by_position():
    node = serving_node(StillRuntime())
    assert node.fast_path.answer(put(node, KEYS[0])) == plain_messages.STORED
    assert plain_messages.read_found(node.fast_path.answer(get(node, KEYS[0]))) == (b"value", 0)
    assert plain_messages.read_found(node.fast_path.answer(get(node, KEYS[1]))) == (b"", 255)


def test_it_takes_as_many_keys_as_a_request_may_have_and_no_more():
    node = serving_node(StillRuntime())
    reply = pb.Reply.FromString(node.fast_path.answer(get(node, *KEYS[:1] * MAX_BATCH_KEYS)))
    assert len(reply.values) == MAX_BATCH_KEYS
    assert node.fast_path.answer(get(node, *KEYS[:1] * (MAX_BATCH_KEYS + 1))) is None


def test_it_leaves_a_reply_that_must_be_split():
    node = serving_node(StillRuntime())
    node.fast_path.answer(put(node, KEYS[0], bytes(MAX_VALUE)))
    assert node.fast_path.answer(get(node, *KEYS[:1] * 200))
    assert node.fast_path.answer(get(node, *KEYS[:1] * 220)) is None


def test_it_stops_for_a_caller_that_asks_for_much_at_once():
    node = serving_node(StillRuntime())
    node.fast_path.answer(put(node, KEYS[0], bytes(MAX_VALUE)))
    asking = frame(get(node, KEYS[0]))
    replies, rest = receive(node, asking * 1000)
    assert 1 < len(replies) < 20
    assert rest == asking * (1000 - len(replies))


def test_it_stops_for_a_caller_that_sends_much_at_once():
    node = serving_node(StillRuntime())
    replies, rest = receive(node, frame(put(node, KEYS[0], bytes(MAX_VALUE))) * 50)
    assert 1 < len(replies) < 20
    assert rest


def test_a_node_in_a_hand_off_keeps_it_for_cells_that_are_not_moving():
    node = serving_node(StillRuntime(), "ab")
    state, before = node.state, node.state.ring
    leaving = member("b", draining=True)
    ring = before.successor([member("a"), leaving], nonce=1)
    state.adopt(ring, continuous=True)
    node.recipient.follow(ring, continuous=True)
    staying = [key for key in KEYS if before.home(key).id == "a"]
    assert 0 < len(staying) < len(KEYS)
    for state.open_through in (1, 2):
        assert [key for key in KEYS if node.fast_path.answer(get(node, key))] == staying
        assert [key for key in KEYS if node.fast_path.answer(put(node, key))] == staying


def test_a_busy_node_samples_its_keys_for_the_lender():
    node, rng = serving_node(StillRuntime()), random.Random(0)
    node.lender.is_sampling = True
    node.lender._sketch.age(1e-9, rate=20_000)
    for _ in range(4000):
        node.fast_path.answer(get(node, KEYS[0], *rng.sample(KEYS[1:], 4)))
    key_rates = node.lender._sketch.age(1, rate=20_000)
    assert key_rates[KEYS[0]].reads == pytest.approx(4000, rel=0.15)
    assert sum(rates.samples for rates in key_rates.values()) == pytest.approx(2000, rel=0.1)
