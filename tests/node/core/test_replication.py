"""A home's stream to its replica, one message at a time."""

import itertools
import math
import random

import pytest

from rjcache._core.routing import plain_messages
from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands import runs
from rjcache_node.core.fast_path.interface import HELD
from rjcache_node.core.replication import wire
from rjcache_node.core.state.calls import NoAnswer
from tests.support import long
from tests.support.nodes import header_for
from tests.support.pairs import Pair
from tests.support.stores import BOTH_STORES, needs_compiled

KEY = b"\0key"
# Enough ticks of silence for a replica to count as down.
SILENCE = 5


@pytest.fixture(params=BOTH_STORES)
def store(request):
    return StoreKind(request.param)


class Pause:
    """A wait for a signal hands control back to the test."""

    def __await__(self):
        yield


class Asked:
    """A request to the home, by the path that a server would give it."""

    def __init__(self, pair, message, *, fast=True):
        pair.runtime.wait = lambda _seconds: Pause()
        self._later = self._reply = None
        encoded = pair.home.fast_path.answer(message, None, self._take) if fast else None
        self.is_compiled = encoded is not None
        if encoded is None:
            response = pair.home.handler.handle(pb.Request.FromString(message))
            if isinstance(response, pb.Reply):
                self._reply = response
            else:
                self._later = response
                _ = self.reply
        elif encoded != HELD:
            self._take(encoded)

    def _take(self, encoded):
        self._reply = pb.Reply.FromString(encoded)

    @property
    def reply(self):
        """None while it is held."""
        if self._reply is None and self._later:
            try:
                self._later.send(None)
            except StopIteration as end:
                self._reply = end.value
        return self._reply

    @property
    def outcomes(self):
        return [result.outcome for result in self.reply.results]


def put(pair, *keys, value=b"value", ttl=None, takes_doubt=True, **how):
    head = header_for(pair.home, pb.OP_PUT_PLAIN) + plain_messages.TAKES_DOUBT * takes_doubt
    message = plain_messages.write_put(head, keys, [value] * len(keys), bytes(len(keys)), ttl)
    return Asked(pair, message, **how)


def get(pair, key, **how):
    return Asked(
        pair, plain_messages.write_get(header_for(pair.home, pb.OP_GET_PLAIN), [key]), **how
    )


def run(pair, key, *commands):
    encoded = runs.encode(runs.ATOMIC, [each.split() for each in commands])
    request = pb.Request(keys=[key], values=[encoded], takes_doubt=True)
    return Asked(pair, header_for(pair.home, pb.OP_RUN) + request.SerializeToString())


def clear(pair, prefix):
    request = pb.Request(prefix=prefix).SerializeToString()
    return Asked(pair, header_for(pair.home, pb.OP_DELETE_PREFIX) + request)


def names(first, stop):
    return b" ".join(b"m%d" % number for number in range(first, stop))


def test_a_write_and_reads_of_its_key_wait_for_the_receipt_and_no_other_key_does(store):
    pair = Pair(store)
    write, read, other = put(pair, KEY), get(pair, KEY), get(pair, b"\0other")
    assert (write.reply, read.reply) == (None, None)
    assert other.reply is not None
    pair.catch_up()
    assert write.reply.stored
    assert read.reply.values == [b"value"]
    assert pair.at_replica() == pair.at_home() != {}


@needs_compiled
def test_writes_stay_on_the_fast_path_and_share_a_message():
    pair = Pair()
    put(pair, b"\0first")
    pair.catch_up()
    writes = [put(pair, b"\0%d" % number) for number in range(20)] + [run(pair, KEY, b"INCR k")]
    assert all(write.is_compiled for write in writes)
    assert len(pair.catch_up()) == pair.compiled_receipts == 1
    assert all(write.reply for write in writes)
    assert get(pair, KEY).is_compiled


def test_a_silent_replica_leaves_writes_in_doubt_and_later_ones_are_refused(store):
    pair = Pair(store)
    put(pair, b"\0settled")
    pair.catch_up()
    held = [put(pair, KEY), run(pair, b"\0counter", b"INCR k")]
    pair.tick(SILENCE - 1)
    assert [write.reply for write in held] == [None, None]
    pair.tick()
    assert [write.outcomes for write in held] == [[pb.OUTCOME_IN_DOUBT]] * 2
    assert put(pair, b"\0later").outcomes == get(pair, KEY).outcomes == [pb.OUTCOME_UNREACHABLE]
    assert get(pair, b"\0settled").reply.values == [b"value"]
    assert b"\0later" not in pair.at_home()

    pair.catch_up()
    assert pair.at_replica() == pair.at_home()
    assert get(pair, KEY).reply.values == [b"value"]


def test_a_caller_that_would_send_a_doubtful_write_again_gets_no_reply(store):
    pair = Pair(store)
    write = put(pair, KEY, takes_doubt=False)
    pair.tick(SILENCE)
    with pytest.raises(NoAnswer):
        _ = write.reply


def test_the_reply_to_a_message_that_was_given_up_confirms_nothing(store):
    pair = Pair(store)
    send = pair.send

    def send_and_fail(*given):
        send(*given)
        pair.send = send
        raise MemoryError

    pair.send = send_and_fail
    first = put(pair, KEY, value=b"first")
    pair.turn()
    request, on_reply = pair.messages.popleft()
    late = pair.answer(request)
    pair.tick()
    pair.catch_up()
    second = put(pair, KEY, value=b"second")
    pair.turn()
    on_reply(late)
    assert (first.reply.stored, second.reply) == (True, None)


def test_a_receipt_that_is_read_late_takes_little_off_later_ttls(store):
    pair = Pair(store)
    put(pair, b"\0other")
    pair.turn()
    request, on_reply = pair.messages.popleft()
    receipt = pair.answer(request)
    pair.runtime.time += 3
    on_reply(receipt)
    put(pair, KEY, ttl=10)
    pair.catch_up()
    kept = pair.replica.replica.entries.find_kept(KEY, pair.runtime.now())
    assert kept.expires - pair.runtime.now() == pytest.approx(10 - 0.3)


def test_changes_that_fill_a_message_leave_room_for_a_fill(store):
    pair = Pair(store, max_memory=2**25)
    pair.home.entries.adopt([(KEY, 0, b"value", 1, math.inf, 1)], pair.runtime.now())
    (stream,) = pair.home.replicator._streams.values()
    stream.to_fill.append(KEY)
    put(pair, *[b"\0%d" % number for number in range(500)], value=bytes(5000))
    assert pair.deliver().changes.filled.keys == [KEY]


def test_a_replica_answers_a_read_and_leaves_a_watch_to_the_home(store):
    pair = Pair(store)
    put(pair, KEY)
    pair.catch_up()
    request = pb.Request.FromString(header_for(pair.replica, pb.OP_READ_RUN))
    request.from_replica = True
    for command in (b"STRLEN", b"k"), (b"BEGIN-WATCH",):
        request.keys.append(KEY)
        request.values.append(runs.encode(0, [list(command)]))
    read, watch = pair.replica.handler.handle(request).results
    assert (read.value, watch.outcome) == (b":5\r\n", pb.OUTCOME_NOT_HOME)


def test_an_idle_replica_is_not_taken_for_silent(store):
    pair = Pair(store)
    pair.tick(SILENCE + 2)
    write = put(pair, KEY)
    pair.tick()
    pair.catch_up()
    assert write.reply.stored


def test_a_replica_that_is_down_costs_a_bounded_number_of_keys(store):
    pair = Pair(store, max_memory=2**25)
    keys = [b"\0%d" % number + bytes(1000) for number in range(2000)]
    put(pair, *keys)
    pair.catch_up()
    put(pair, KEY)
    pair.tick(SILENCE)
    for key in keys:
        pair.home.entries.store.remove(key)
    pair.tick()
    assert pair.home.replicator.unconfirmed_keys == 1
    assert get(pair, keys[0]).outcomes == [pb.OUTCOME_UNREACHABLE]
    pair.catch_up()
    assert pair.at_replica().keys() <= {KEY}
    assert not pair.home.replicator.is_whole


def test_a_value_that_is_too_large_for_the_replica_removes_the_old_one_there(store):
    pair = Pair(store, replica_max_value=10)
    put(pair, KEY)
    pair.catch_up()
    write = put(pair, KEY, value=bytes(11))
    pair.catch_up()
    assert write.reply.stored
    assert pair.at_replica() == {}


def test_a_large_collection_goes_as_a_patch_or_whole_if_the_replica_lacks_its_base(store):
    pair = Pair(store)
    run(pair, KEY, b"SADD k " + names(0, 300))
    whole = sum(message.ByteSize() for message in pair.catch_up())
    run(pair, KEY, b"SADD k one-more")
    (patch,) = pair.catch_up()
    assert patch.ByteSize() < 150 < 2000 < whole
    assert pair.at_replica() == pair.at_home()

    before = pair.at_replica()
    write = run(pair, KEY, b"SADD k another")
    pair.deliver(arrives=False)
    while not pair.deliver().changes.patches:
        pass
    assert write.reply is None
    assert pair.at_replica() == before
    pair.catch_up()
    assert write.reply is not None
    assert pair.at_replica() == pair.at_home()


@pytest.mark.parametrize("seed", [*range(3), *map(long, range(3, 40))])
def test_no_answer_is_given_that_the_replica_would_contradict(store, seed):
    """Messages and receipts are lost, and the home evicts. Each read is checked at once."""
    rng, pair = random.Random(seed), Pair(store, max_items=6)
    keys = [b"\0%c%d" % (letter, number) for letter in b"ab" for number in range(4)]
    answered = 0
    for _ in range(600):
        key, first = rng.choice(keys), rng.randrange(300)
        match rng.randrange(12):
            case 0:
                put(pair, key, value=rng.randbytes(4), ttl=rng.choice([None, 1, 0]))
            case 1:
                run(pair, key, b"DEL k", b"RPUSH k " + b" ".join([bytes(20)] * 200))
            case 2:
                run(pair, key, rng.choice([b"SADD k ", b"SREM k "]) + names(first, first + 150))
            case 3:
                run(pair, key, rng.choice([b"INCR k", b"DEL k", b"EXPIRE k 1", b"LPOP k"]))
            case 4 if rng.random() < 0.3:
                clear(pair, key[1 : rng.choice([2, 3])])
            case 5:
                pair.runtime.time += rng.random() / 2
                pair.tick()
            case 6 | 7 | 8:
                pair.deliver(arrives=rng.random() < 0.9, is_answered=rng.random() < 0.9)
            case _:
                read = get(pair, key, fast=rng.random() < 0.5)
                if read.reply and pb.OUTCOME_UNREACHABLE not in read.outcomes:
                    kept = pair.replica.replica.entries.find_kept(key, pair.runtime.now())
                    own = pair.at_home().get(key)
                    assert kept is None or (own and own[:2] == (kept.kind, kept.version))
                    answered += 1
    pair.tick()
    pair.catch_up()
    pair.runtime.time += 2
    assert answered > 50
    assert pair.at_replica() == pair.at_home()
    assert pair.home.replicator.unconfirmed_keys == pair.home.copies.unconfirmed.held_bytes == 0
    assert not pair.home.replicator._packer.bases


def _row(key=KEY, kind=0, ttl=1.0):
    return wire.ROW.pack(1, ttl, 1, len(key), kind) + key + b"v"


def _patch(collection=pb.COLLECTION_SET, **fields):
    splice = pb.Patch.Splice(**fields)
    return pb.Changes(
        patches=[pb.Patch(key=KEY, collection=collection, ttl=math.inf, splices=[splice])]
    )


@pytest.mark.parametrize(
    ("malformed", "cause"),
    [
        (_row(key=b""), "a key is malformed"),
        (_row()[:-1], "cut short"),
        (_row() + b"!", "cut short"),
        (_row(kind=193), "an encoding is unknown"),
        (_row(kind=255), "a pointer is malformed"),
        (_row(ttl=math.nan), "NaN"),
        (pb.Changes(filled=pb.Entries(keys=[KEY])), "do not agree"),
        (_patch(pb.COLLECTION_NONE), "a collection is unknown"),
        (_patch(tree=1), "does not fit"),
        (_patch(stop=2**63), "does not fit"),
        (_patch(rows=b"\x09a"), "does not fit"),
    ],
    ids=itertools.count(),
)
def test_malformed_changes_are_refused_with_their_cause(malformed, cause):
    pair = Pair(StoreKind.AUTO)
    put(pair, KEY)
    (request,) = pair.catch_up()
    before, (head, _) = pair.at_replica(), wire.read(request)
    request.values[0] = wire.HEAD.pack(*head._replace(sequence=head.sequence + 1))
    if isinstance(malformed, bytes):
        request.values[0] += malformed
    else:
        request.changes.CopyFrom(malformed)
    reply = pair.answer(request)
    assert (reply.status, cause in reply.error) == (pb.STATUS_INVALID, True), reply.error
    assert pair.at_replica() == before


def test_a_replica_refuses_a_message_that_is_overtaken_or_for_another_ring(store):
    pair = Pair(store)
    put(pair, KEY, value=b"first")
    pair.catch_up()
    put(pair, KEY, value=b"old")
    old = pair.deliver(arrives=False)
    put(pair, KEY, value=b"new")
    pair.catch_up()
    (head, _), rows = wire.read(old), old.values[0][wire.HEAD.size :]
    later = head._replace(sequence=1000)
    for its_head, epoch in [(head, 1), (later._replace(nonce=1), 1), (later, 0)]:
        old.values[0], old.epoch = wire.HEAD.pack(*its_head) + rows, epoch
        assert pair.answer(old).status == pb.STATUS_NOT_READY
    assert pair.at_replica() == pair.at_home()
