"""A Redis connection on real nodes: commands in a rush, against the same ones one at a time.

The calm ones go to one node that has no fast path. The rush has two nodes that do: its bytes come
in pieces, messages overtake each other, the fast path and the room for replies come and go, and the
caller stops reading.
"""

import asyncio
import functools
import io
import random

from rjcache._core.stores import StoreKind
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.sharing.room import Room
from tests.fuzz.redis_parser import parse
from tests.fuzz.tape import Tape
from tests.support.nodes import CELLS
from tests.support.redis_node import Peer, lone_server
from tests.support.resp import Error, encode, read_reply

_KEYS = [b"a", b"b", b"c", b"d"]
_NUMBERS = [b"1", b"-7", b"0", b"100", b"007", b"9" * 18, b"9223372036854775807", b"-"]
_VALUES = [*_NUMBERS[:6], b"text", b"", b"\r\n", bytes(4900), bytes(5001)]
_OPTIONS = b"NX XX GET KEEPTTL EX PX nx px EXAT GT".split()
_WORDS = [*_KEYS, *_VALUES, *_OPTIONS, *b"MATCH COUNT * 2 3".split()]
_NAMES = [name.split(b"|") for name in COMMANDS]
_USUAL = b"GET get INCR Decr DEL unlink GETDEL MGET STRLEN EXISTS PTTL WATCH".split()
_WRITES = b"SET set APPEND SETNX MSET INCRBY decrby EXPIRE PEXPIRE".split()
_ON_COLLECTIONS = b"HSET HINCRBY ZADD LRANGE LTRIM LREM RPUSH SADD SREM HMGET".split()
# So many words make a collection large.
_MANY = [b"%d" % number for number in range(300)]
_ALONE = [[b"MULTI"], [b"EXEC"], [b"HELLO", b"3"], [b"SELECT", b"1"], [b"SELECT", b"0"]]
_SCRIPT = b"return {redis.call('GET', KEYS[1]), redis.pcall('APPEND', KEYS[1], ARGV[1])}"
# With one of these, the replies depend on the store's past, or on chance.
_UNREPEATABLE = set(b"INFO KEYS SCAN OBJECT SPOP SRANDMEMBER HRANDFIELD ZRANDMEMBER".split())
_CALM_AND_RUSHED = [(StoreKind.CACHETOOLS, "a"), (StoreKind.AUTO, "ab")]
_MAX_ARGUMENT = 100_000


def check(data):
    """Returns the number of replies that were compared."""
    tape = Tape(data)
    rng = random.Random(tape.take(2))
    parts = []
    while tape and len(parts) < 200:
        parts += _some_commands(tape)
    return compare(b"".join(parts), rng)


def compare(stream, rng):
    return _world()[0].run_until_complete(_compare(stream, rng))


def _some_commands(tape):
    kind = tape.below(38)
    if kind >= 32:
        words = _MANY if kind == 32 else [tape.pick(_NUMBERS), tape.pick(_VALUES)]
        return [encode(tape.pick(_ON_COLLECTIONS), tape.pick(_KEYS), *words)]
    if kind < 10:
        return [encode(tape.pick(_USUAL), tape.pick(_KEYS))]
    if kind < 17:
        return [encode(tape.pick(_WRITES), tape.pick(_KEYS), tape.pick(_VALUES))]
    if kind < 20:
        options = [tape.pick(_OPTIONS + _NUMBERS) for _ in range(tape.below(4))]
        return [encode(b"SET", tape.pick(_KEYS), tape.pick(_VALUES), *options)]
    if kind < 21:
        name = tape.pick([b"SETEX", b"psetex"])
        return [encode(name, tape.pick(_KEYS), tape.pick(_NUMBERS), tape.pick(_VALUES))]
    if kind < 22:
        return [encode(b"EVAL", _SCRIPT, 1, tape.pick(_KEYS), tape.pick(_VALUES))]
    if kind < 26:
        return [encode(*tape.pick(_ALONE))]
    if kind < 28:
        return [encode(b"GET", tape.pick(_KEYS))] * 15
    if kind < 29:
        return [encode(b"MGET", *_KEYS * tape.pick([1, 15, 40]))]
    if kind < 31:
        return [encode(*tape.pick(_NAMES), *(tape.pick(_WORDS) for _ in range(tape.below(5))))]
    return [tape.take(tape.below(40))]


@functools.cache
def _world():
    """Making it would take far longer than an input does."""

    async def start():
        servers = [lone_server(2**20, *each, is_still=True) for each in _CALM_AND_RUSHED]
        for server in servers:
            server.max_frame = _MAX_ARGUMENT
        return servers

    loop, failures = asyncio.new_event_loop(), []
    loop.set_exception_handler(lambda _loop, context: failures.append(context))
    return loop, *loop.run_until_complete(start()), failures


async def _compare(stream, rng):
    _, calm_server, server, failures = _world()
    commands, last_words = parse([stream], max_argument=_MAX_ARGUMENT)
    network = server.node.router.sender.network

    calm = Peer(calm_server, lambda: False)
    for command in commands:
        calm.send(encode(*command))
        await calm.settle()
    if last_words and not calm.connection.pipeline.has_ended:
        calm.written += last_words
    await calm.leave()

    network.turns = lambda: rng.randrange(4)
    room, share_full = server.cluster.room, rng.choice([0, 0.3, 1])
    room.fits = lambda size: rng.random() >= share_full and Room.fits(room, size)
    rushed, at = Peer(server, lambda: rng.random() < 0.2), 0
    while at < len(stream):
        for node in network.nodes.values():
            _close_the_fast_path(node, rng.sample(range(CELLS), rng.choice([0, 0, 0, CELLS // 2])))
        size = rng.choice([1, 7, 100, 5000, 2**18])
        rushed.send(stream[at : at + size])
        at += size
        if rng.random() < 0.5:
            await rushed.take_turn()
    await rushed.leave()

    assert not failures
    replies = _replies_in(rushed.written)
    assert not any(isinstance(each, Error) and "node failed" in each for each in replies)
    if any(word.upper().partition(b"\0")[0] in _UNREPEATABLE for c in commands for word in c):
        assert len(replies) == len(_replies_in(calm.written))
        return 0
    assert rushed.written == calm.written
    return len(replies)


def _replies_in(data):
    stream, replies = io.BytesIO(data), []
    while stream.tell() < len(data):
        replies.append(read_reply(stream))
    return replies


def _close_the_fast_path(node, cells):
    """It keeps away from a cell that is listed as moving, even with no donor."""
    node.recipient.by_cell.clear()
    node.recipient.by_cell.update(dict.fromkeys(cells))


SEEDS = [random.Random(seed).randbytes(size) for seed in range(6) for size in (40, 150)]
