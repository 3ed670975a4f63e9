"""The fast path against the general one: twin nodes, the same events and the same requests."""

import functools
import math

from google.protobuf.message import DecodeError

from rjcache._core.cluster.loads import LoadTable
from rjcache._core.limits import MAX_KEY, MAX_NAMESPACE
from rjcache._core.routing import plain_messages
from rjcache._net.framing import LENGTH_SIZE, frame
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.control_pb2 import Allowance
from rjcache_node.core.commands import runs
from rjcache_node.core.replication import wire
from rjcache_node.core.store.entry import POINTER, Pointer
from tests.fuzz.tape import Tape
from tests.support.nodes import MAX_VALUE, StillRuntime, header_for, receive, serving_node
from tests.support.pairs import Pair
from tests.support.resp import encode
from tests.support.rings import CLUSTER, member, members
from tests.support.stores import contents, keys_in

_KEYS = [prefix + b"%d" % number for prefix in (b"\0", b"\1n") for number in range(6)]
_LONGEST_KEY = bytes([MAX_NAMESPACE]) + bytes(MAX_NAMESPACE + MAX_KEY)
_ODD_KEYS = [b"", b"\0", b"\1n", b"\5n", b"\xff\0a", _LONGEST_KEY, _LONGEST_KEY + b"!"]
_ODD_KEYS.append(bytes([MAX_NAMESPACE + 1]) + bytes(300))
_VALUES = [b"", b"1", b"-7", b"9" * 19, b"text", bytes(300), bytes(MAX_VALUE)]
_COMMANDS = [
    command.split()
    for command in (
        b"GET k, EXISTS k, PTTL k, BEGIN-WATCH, SET k ?, SET k ? NX PX 500, SET k ? XX EX ?, "
        b"SETEX k 60 ?, DEL k, INCR k, DECRBY k ?, EXPIRE k ?, PEXPIRE k 500, APPEND k ?, GETDEL k"
    ).split(b",")
]
_ODD_TTLS = [0, -1, math.nan, math.inf, -math.inf, 1e300]


def check(data):
    """Returns how many requests the fast path answered, and how many it left."""
    tape = Tape(data)
    twins = Twins(
        tape.pick(["a", "a", "ab"]), tape.pick([2**15, 2**20]), tape.pick([None, None, 4])
    )
    while tape:
        if tape.one_in(8):
            event, choice = tape.pick(_EVENTS), tape.below(256)
            for node, runtime in twins.both:
                event(node, runtime, choice)
        elif tape.one_in(3):
            twins.run(*_run(tape))
        else:
            twins.ask(_message(tape, twins.fast), framed=tape.one_in(2))
    twins.compare()
    return twins.answered, twins.left


def check_parser(data):
    """Any bytes as a stream of frames, and as the fields of a get and of a put."""
    twins = _twins_for_parsing()
    for node, _ in twins.both:
        for key in keys_in(node.entries.store):
            node.entries.store.remove(key)
        assert data.endswith(receive(node, data)[1])
    for op in (pb.OP_PUT_PLAIN, pb.OP_GET_PLAIN):
        twins.ask(header_for(twins.fast, op) + data, framed=op == pb.OP_GET_PLAIN)
    twins.compare()
    # A malformed run's sound beginning may be carried out, so this has no twin.
    node = _node_for_runs()
    run = pb.Request(keys=_KEYS[:1], values=[data]).SerializeToString()
    for fields in (data, run):
        if encoded := node.fast_path.answer(header_for(node, pb.OP_RUN) + fields):
            reply = pb.Reply.FromString(encoded)
            assert reply.stored or len(reply.values) == len(reply.encodings)
    _check_rows(data)


def _check_rows(data):
    """As the rows of a home's message to its replica."""
    fast, general = (pair.replica for pair in _pairs_for_rows())
    home, outcomes = member("a").incarnation, []
    for node in (fast, general):
        node.replica.sources.add(home)
        head = wire.HEAD.pack(CLUSTER, home, node.replica.sequences[home] + 1, 1000)
        message = header_for(node, pb.OP_REPLICATE)
        message += pb.Request(values=[head + data]).SerializeToString()
        encoded = node is fast and node.fast_path.answer(message)
        reply = pb.Reply.FromString(encoded) if encoded else _in_general(node, message)
        store = node.replica.entries.store
        outcomes.append((reply, contents(store)))
        for key in keys_in(store):
            store.remove(key)
    assert outcomes[0] == outcomes[1]


@functools.cache
def _pairs_for_rows():
    return Pair(), Pair()


@functools.cache
def _node_for_runs():
    return serving_node(StillRuntime())


@functools.cache
def _twins_for_parsing():
    """Making them would take far longer than an input does."""
    return Twins("a", 2**20, None)


PARSER_SEEDS = [
    b"".join(wire.ROW.pack(7, 60, 1, 2, kind) + b"\0kv" for kind in (0, wire.REMOVED, 65)),
    b"\4" + encode("SET", "k", "1", "NX", "EX", 9) + encode("INCRBY", "k", -3) + encode("GET", "k"),
    plain_messages.write_put(b"", _KEYS[:2], [b"12", b"text"], b"\2\1", 60),
    plain_messages.with_id(plain_messages.write_get(b"", _KEYS[:3]), 300),
    plain_messages.write_get(b"", _KEYS[:2]) + plain_messages.as_near(1, 2**60),
    frame(pb.Request(op=pb.OP_GET_PLAIN, keys=_KEYS[:1], loads=1).SerializeToString()),
]


class Twins:
    """`fast` tries its fast path first, as a server does. `general` never does."""

    def __init__(self, *settings):
        self.both = [
            (serving_node(each, *settings), each) for each in (StillRuntime(), StillRuntime())
        ]
        (self.fast, _), (self.general, _) = self.both
        self.answered = self.left = 0

    def ask(self, message, *, framed):
        expected = _in_general(self.general, message)
        if (reply := self._on_fast_path(message, framed)) is None:
            self.left += 1
            assert _in_general(self.fast, message) == expected
        else:
            self.answered += 1
            assert pb.Reply.FromString(reply) == expected

    def run(self, op, key, run):
        message = (
            header_for(self.fast, op) + pb.Request(keys=[key], values=[run]).SerializeToString()
        )
        expected, reply = _in_general(self.general, message), self.fast.fast_path.answer(message)
        if reply is None or (reply := pb.Reply.FromString(reply)).encodings != b"\0":
            self.left += 1
            assert _in_general(self.fast, message) == expected
        else:
            self.answered += 1
            assert [pb.Result(value=reply.values[0])] == expected.results[:]

    def compare(self):
        assert self.fast.entries.watches.by_key == self.general.entries.watches.by_key
        assert contents(self.fast.entries.store) == contents(self.general.entries.store)
        assert self.fast.entries.fills.by_key == self.general.entries.fills.by_key
        assert self.fast.entries.releases == self.general.entries.releases
        assert _near_caches(self.fast) == _near_caches(self.general)
        assert self.fast.describe() == self.general.describe()

    def _on_fast_path(self, message, framed):
        if not framed:
            return self.fast.fast_path.answer(message)
        stream = frame(message) + b"\0\0"
        replies, rest = receive(self.fast, stream)
        assert rest == (b"\0\0" if replies else stream)
        assert replies in ([], [frame(b"".join(replies)[LENGTH_SIZE:])])
        return replies[0][LENGTH_SIZE:] if replies else None


def _near_caches(node):
    clients = node.near.clients.by_id.items()
    leases = {id: (each.bit, each.until, each.keys, each.prefixes) for id, each in clients}
    return leases, node.near.records.by_key, node.near.used_bytes


def _in_general(node, message):
    try:
        reply = node.handler.handle(pb.Request.FromString(message))
    except DecodeError:
        return "malformed"
    if isinstance(reply, pb.Reply):
        return reply
    reply.close()
    return "must wait"


def _message(tape, node):
    op = tape.pick([pb.OP_GET_PLAIN, pb.OP_PUT_PLAIN])
    request = pb.Request.FromString(header_for(node, op))
    request.id = tape.pick([0, 0, 1, 300, 2**62, 2**64 - 1])
    for _ in range(tape.pick([1, 1, 1, 2, 4])):
        request.keys.append(tape.pick(_ODD_KEYS if tape.one_in(32) else _KEYS))
        if op == pb.OP_PUT_PLAIN:
            request.values.append(tape.pick(_VALUES) + b"!" * tape.one_in(16))
            request.encodings += bytes([tape.pick([2, 6, 255] if tape.one_in(8) else [0, 1, 5])])
    if op == pb.OP_PUT_PLAIN and not tape.one_in(3):
        request.ttl = tape.pick(_ODD_TTLS if tape.one_in(8) else [0.5, 60])
    if tape.one_in(16):
        field = tape.pick(["op", "member", "cluster", "epoch", "loads"])
        setattr(request, field, abs(getattr(request, field) + tape.pick([-1, 1])))
    message = request.SerializeToString()
    if op == pb.OP_GET_PLAIN and tape.one_in(4):
        message += plain_messages.as_near(*tape.pick([(1, 2**60)] * 6 + [(1, 0), (2, 2)]))
    if tape.one_in(16):
        at = tape.below(len(message) + 1)
        return message[:at] + tape.take(tape.below(3)) + message[at + tape.below(3) :]
    return message


def _run(tape):
    """One command, or a transaction. On the fast path, a pipeline would take more versions."""
    commands = [tape.pick(_COMMANDS) for _ in range(tape.pick([1, 1, 1, 3]))]
    flags = tape.pick([0, runs.RESP3]) | (runs.ATOMIC if len(commands) > 1 else runs.MAY_SPILL)
    is_read = not any(runs.command_for(words).writes for words in commands)
    words = [[tape.pick(_VALUES) if each == b"?" else each for each in one] for one in commands]
    return pb.OP_READ_RUN if is_read else pb.OP_RUN, tape.pick(_KEYS), runs.encode(flags, words)


def _time_passes(_node, runtime, choice):
    runtime.time += [0.1, 0.5, 60][choice % 3]


def _the_fence_moves(node, runtime, choice):
    node.state.fence.open_until = runtime.time + [0, 0.5, 10**6, 10**6][choice % 4]


def _the_ring_changes(node, runtime, choice):
    state = node.state
    ring = state.ring.successor(members(["a", "ab"][choice % 2]), nonce=1)
    state.adopt(ring, continuous=True)
    state.fence.open_until = runtime.time + 10**6
    node.recipient.follow(ring, continuous=True)


def _the_change_settles(node, _runtime, choice):
    if choice % 4:
        node.state.open_through = node.state.epoch
    for hand_off in list(node.recipient.hand_offs) if choice % 3 else ():
        node.recipient._finish(hand_off)


def _a_namespace_is_cleared(node, _runtime, choice):
    # As in a large store, which is not purged at once.
    node.entries._purge_from = lambda *_: None
    node.entries.clear([b"\0", b"\1n", *_KEYS[:2]][choice % 4])


def _a_value_spills(node, runtime, choice):
    pointer = Pointer(member("b").incarnation, choice).pack()
    node.entries.save(_KEYS[choice % len(_KEYS)], POINTER, pointer, 1, math.inf, runtime.time)


def _a_fill_begins(node, runtime, choice):
    key = _KEYS[choice % len(_KEYS)]
    node.entries.fills.grant(key, choice, node.state.since_of(key), runtime.time)


def _loans_change(node, runtime, choice):
    lender, key = node.lender, _KEYS[choice % len(_KEYS)]
    lender.is_sampling = True
    lender.lent = {key: (member("b").incarnation,)} if choice & 16 else {}
    lender.out = {key: {member("b").incarnation: runtime.time + 0.5}} if choice & 32 else {}


def _the_load_table_changes(node, _runtime, choice):
    node.state.allow(Allowance(table=LoadTable.of((), (), crowded=bool(choice % 2)).message))


def _near_recalls_end(node, _runtime, _choice):
    for recall in list(node.near._unfinished.values()):
        node.near._finish(recall)


_EVENTS = [
    *[_time_passes, _the_change_settles] * 3,
    _near_recalls_end,
    _the_fence_moves,
    _the_ring_changes,
    _a_namespace_is_cleared,
    _a_value_spills,
    _a_fill_begins,
    _loans_change,
    _the_load_table_changes,
]
