"""A node's Redis listener in this process, with its real handler and no cluster."""

import asyncio
import time

from rjcache._core.stores import StoreKind
from rjcache._daemon.guard import Guard
from rjcache._net.runtime import AsyncClock, AsyncLoop, AsyncSignal
from rjcache.v1 import node_pb2 as pb
from rjcache_node.servers.redis import RedisServer, _Connection
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.post import PostByTasks
from rjcache_node.sharing.turns import Turns
from tests.support.nodes import serving_node
from tests.support.stores import keys_in

_MOST_TURNS = 100_000


class _Runtime(AsyncClock):
    """Nothing runs in the background."""

    def __init__(self, is_still):
        self.unix_time = time.time
        if is_still:
            self.now, self.unix_time = lambda: 1000.0, lambda: 1e9

    def signal(self):
        return AsyncSignal()

    def spawn(self, work):
        work.close()


class _Loopback:
    """A message takes `turns()` turns of the loop to arrive, so that one can overtake another."""

    def __init__(self):
        self.nodes = {}
        self.turns = lambda: 1

    async def call(self, member, request):
        for _ in range(self.turns()):
            await asyncio.sleep(0)
        return pb.Reply.FromString(await self.nodes[member.id].answer(request.SerializeToString()))

    async def call_all(self, calls):
        return [await self.call(*call) for call in calls]


def lone_server(max_frame, store=StoreKind.AUTO, names="a", *, is_still=False):
    """That of node "a". Make it within the loop that will run it."""
    network, runtime, loop = _Loopback(), _Runtime(is_still), AsyncLoop()
    for name in names:
        network.nodes[name] = serving_node(runtime, names, 2**24, None, store, network, name)
    node, loop.now = network.nodes["a"], runtime.now
    commons = Commons.of(node, loop, PostByTasks(loop, network), Turns())
    return RedisServer(node, Guard(), commons, max_frame, max_connections=1000)


class Peer:
    """The caller, and the transport to it."""

    def __init__(self, server, stalls):
        self._server, self._stalls = server, stalls
        self._is_stalled = self._has_eof = False
        self.written = bytearray()
        server.connections_so_far = 0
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
                assert self._server.cluster.reserved == 0
                return
            await self.take_turn()
        raise AssertionError("a command was never answered")

    async def leave(self):
        await self.settle()
        self.connection.connection_lost(None)
        server = self._server
        assert not (server.cluster.room.held or server.deadlines or server.connections)
        for node in server.node.router.sender.network.nodes.values():
            node.scripts.library.clear()
            for key in keys_in(node.entries.store):
                node.entries.store.remove(key)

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
    set_write_buffer_limits = set_protocol = is_reading = _nothing
