"""A node's Redis listener in this process, with its real handler and no cluster."""

import asyncio
import time

from rjcache._core.stores import StoreKind
from rjcache._daemon.guard import Guard
from rjcache._net.runtime import AsyncClock, AsyncLoop, AsyncSignal
from rjcache.v1 import node_pb2 as pb
from rjcache_node.servers.redis import RedisServer
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.post import PostByTasks
from rjcache_node.sharing.turns import Turns
from tests.support.nodes import serving_node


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
