"""A Redis connection on a real handler: commands in a rush, against the same ones one at a time.

In the rush the bytes come in pieces, messages overtake each other, the fast path comes and goes,
and the caller stops reading.
"""

import asyncio
import functools
import io
import random
from types import SimpleNamespace
from unittest import mock

from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.fast_path.interface import NoFastPath
from rjcache_node.redis.commands import connection
from rjcache_node.servers.redis import _Connection
from tests.fuzz.redis_parser import MAX_ARGUMENT, parse
from tests.fuzz.tape import Tape
from tests.support.redis_node import lone_server
from tests.support.resp import Error, encode, read_reply
from tests.support.stores import keys_in

_KEYS = [b"a", b"b", b"c"]
_VALUES = [b"1", b"-7", b"text", b"", b"\r\n", bytes(4900), bytes(5001)]
_WORDS = [*_KEYS, *_VALUES, *b"NX XX GET KEEPTTL MATCH COUNT * 0 2 3 100".split()]
_NAMES = [name.split(b"|") for name in COMMANDS]
_USUAL = [b"GET", b"GET", b"INCR", b"DEL", b"GETDEL", b"MGET", b"STRLEN"]
_WRITES = [b"SET", b"SET", b"APPEND", b"SETNX", b"MSET"]
_ALONE = [[b"MULTI"], [b"EXEC"], [b"HELLO", b"3"], [b"SELECT", b"1"], [b"SELECT", b"0"]]
# With one of these, the replies depend on the time or on the store's past.
_UNREPEATABLE = {
    *b"INFO KEYS SCAN EX PX EXAT PXAT SETEX PSETEX EXPIRE PEXPIRE EXPIREAT PEXPIREAT".split()
}
_MOST_TURNS = 100_000


def check(data):
    """Returns the number of replies that were compared."""
    tape = Tape(data)
    rng = random.Random(tape.take(2))
    parts = []
    while tape and len(parts) < 200:
        parts += _some_commands(tape)
    # `TIME` must give both runs the same answer.
    with mock.patch.object(connection, "time", SimpleNamespace(time_ns=lambda: 10**18)):
        return _world()[0].run_until_complete(_compare(b"".join(parts), rng))


def _some_commands(tape):
    kind = tape.below(32)
    if kind < 12:
        return [encode(tape.pick(_USUAL), tape.pick(_KEYS))]
    if kind < 22:
        return [encode(tape.pick(_WRITES), tape.pick(_KEYS), tape.pick(_VALUES))]
    if kind < 26:
        return [encode(*tape.pick(_ALONE))]
    if kind < 28:
        return [encode(b"GET", tape.pick(_KEYS))] * 15
    if kind < 29:
        return [encode(b"MGET", *_KEYS * 15)]
    if kind < 31:
        return [encode(*tape.pick(_NAMES), *(tape.pick(_WORDS) for _ in range(tape.below(5))))]
    return [tape.take(tape.below(40))]


@functools.cache
def _world():
    """Making it would take far longer than an input does."""

    async def start():
        server = lone_server(2**20)
        server.max_frame = MAX_ARGUMENT
        return server

    loop, failures = asyncio.new_event_loop(), []
    loop.set_exception_handler(lambda _loop, context: failures.append(context))
    server = loop.run_until_complete(start())
    return loop, server, server.node.fast_path, failures


async def _compare(stream, rng):
    _, server, fast_path, failures = _world()
    commands, last_words = parse([stream])
    network = server.node.router.sender.network

    server.node.fast_path, network.turns = NoFastPath(), lambda: 0
    calm = _Peer(server, lambda: False)
    for command in commands:
        calm.send(encode(*command))
        await calm.settle()
    if last_words and not calm.connection.pipeline.has_ended:
        calm.written += last_words
    await calm.leave()

    server.node.fast_path, network.turns = _Fickle(fast_path, rng), lambda: rng.randrange(4)
    rushed, at = _Peer(server, lambda: rng.random() < 0.2), 0
    while at < len(stream):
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


class _Fickle(NoFastPath):
    def __init__(self, fast_path, rng):
        self._choose = lambda: rng.choice([fast_path, NoFastPath()])

    def get(self, *arguments):
        return self._choose().get(*arguments)

    def put(self, *arguments):
        return self._choose().put(*arguments)


class _Peer:
    """The caller, and the transport to it."""

    def __init__(self, server, stalls):
        self._server, self._stalls = server, stalls
        self._is_stalled = self._has_eof = False
        self.written = bytearray()
        server.ids = iter([1])
        self.connection = _Connection(server)
        self.connection.connection_made(self)

    def send(self, data):
        while data:
            buffer = self.connection.get_buffer(-1)
            size = min(len(buffer), len(data))
            buffer[:size], data = data[:size], data[size:]
            self.connection.buffer_updated(size)

    async def take_turn(self):
        if self._is_stalled and not self._stalls():
            self._is_stalled = False
            self.connection.resume_writing()
        await asyncio.sleep(0)

    async def settle(self):
        for _ in range(_MOST_TURNS):
            if not (self.connection.pipeline.is_busy() or self.connection._put_off_input):
                pipeline = self.connection.pipeline
                assert self._server.cluster.room.held == pipeline.input_size() + pipeline.lacking()
                return
            await self.take_turn()
        raise AssertionError("a command was never answered")

    async def leave(self):
        await self.settle()
        self.connection.connection_lost(None)
        server, store = self._server, self._server.node.entries.store
        assert not (server.cluster.room.held or server.deadlines or server.connections)
        for key in keys_in(store):
            store.remove(key)

    def write(self, data):
        assert not (self._has_eof or self._is_stalled)
        self.written += data
        if self._stalls():
            self._is_stalled = True
            self.connection.pause_writing()

    def write_eof(self):
        self._has_eof = True

    def can_write_eof(self):
        return True

    def _nothing(self, *_):
        return None

    def get_write_buffer_size(self):
        return 0

    is_closing = get_extra_info = pause_reading = resume_reading = _nothing
    set_write_buffer_limits = _nothing


SEEDS = [random.Random(seed).randbytes(size) for seed in range(6) for size in (40, 150)]
