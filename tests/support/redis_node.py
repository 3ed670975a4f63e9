"""A node's Redis listener in this process, with its real handler and no cluster."""

import asyncio

from rjcache._core.stores import StoreKind
from rjcache._daemon.guard import Guard
from rjcache._net.runtime import AsyncClock, AsyncLoop, AsyncRuntime, AsyncSignal
from rjcache.v1 import node_pb2 as pb
from rjcache_node.servers.redis import RedisServer
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.turns import Turns
from tests.support.nodes import serving_node


class _Runtime(AsyncClock):
    """The real clock, and nothing in the background."""

    time = property(lambda self: self.now())
    unix_time = staticmethod(AsyncRuntime.unix_time)

    def signal(self):
        return AsyncSignal()

    def spawn(self, work):
        work.close()


class _Loopback:
    """A message takes `turns()` turns of the loop to arrive, so that one can overtake another."""

    def __init__(self):
        self.handler = None
        self.turns = lambda: 1

    async def call(self, _member, request):
        for _ in range(self.turns()):
            await asyncio.sleep(0)
        if not isinstance(request, pb.Request):
            request = pb.Request.FromString(request.message)
        reply = self.handler.handle(request)
        return reply if isinstance(reply, pb.Reply) else await reply

    async def call_all(self, calls):
        return [await self.call(*call) for call in calls]


def lone_server(max_frame, store=StoreKind.AUTO):
    """Make it within the loop that will run it."""
    network = _Loopback()
    node = serving_node(_Runtime(), max_memory=2**24, store=store, network=network)
    network.handler = node.handler
    commons = Commons.of(node, AsyncLoop(), Turns())
    return RedisServer(node, Guard(), commons, max_frame, max_connections=1000)
