"""A network for each event loop. Connections belong to the loop that made them."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import Generic, Protocol, TypeVar

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure, Network, Sendable
from rjcache.v1 import node_pb2 as pb

T = TypeVar("T")


class PerLoop(Generic[T]):
    """One of something for each loop that asks, made there, and dropped once it has closed."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._made: dict[asyncio.AbstractEventLoop, T] = {}

    def here(self) -> T:
        loop = asyncio.get_running_loop()
        try:
            return self._made[loop]
        except KeyError:
            pass
        for other in list(self._made):
            if other.is_closed():
                self._made.pop(other, None)
        made = self._made[loop] = self._make()
        return made


class Closable(Network, Protocol):
    async def close(self) -> None: ...


class _UntilTheLoopEnds:
    def __init__(self, network: Closable) -> None:
        self.network = network
        # asyncio's only hook for a loop's end: it closes the async generators that have started.
        self._closer = _close_at_the_end(network)
        next(self._closer.asend(None).__await__(), None)


async def _close_at_the_end(network: Closable) -> AsyncGenerator[None, None]:
    try:
        yield
    finally:
        await network.close()


class LoopNetworks:
    """Sends on the running loop's network, so that one router can outlive any loop."""

    def __init__(self, new_network: Callable[[], Closable]) -> None:
        self._here = PerLoop(lambda: _UntilTheLoopEnds(new_network())).here

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        return await self._here().network.call(member, request)

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        return await self._here().network.call_all(calls)

    async def close(self) -> None:
        await self._here().network.close()
