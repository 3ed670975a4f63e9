"""`AsyncClient`."""

import asyncio
import contextlib
from collections.abc import (
    AsyncGenerator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from typing import TYPE_CHECKING, Any, Self, TypeVar

from rjcache._client.filling import HEARTBEAT_INTERVAL, Filler, Heartbeat
from rjcache._client.memoize import Memoizing, Store
from rjcache._client.merging import Merger
from rjcache._client.operations import K, Operations
from rjcache._client.options import Configured, Default, Key, Options, Ttl
from rjcache._client.results import Location, Status, Versioned
from rjcache._core.cluster.ring import Member
from rjcache._core.routing.router import Router
from rjcache._net.access import Access
from rjcache._net.direct_async import AsyncDirect
from rjcache._net.runtime import AsyncLoop

if TYPE_CHECKING:
    from rjcache._net.over_grpc import AsyncGrpc

T = TypeVar("T")


class _OnLoop:
    """Connections belong to the event loop that made them, and close when it ends."""

    def __init__(self, options: Options, access: Access) -> None:
        self.network: AsyncDirect | AsyncGrpc
        if options.url.over_grpc:
            from rjcache._net import over_grpc

            self.network = over_grpc.AsyncGrpc(access)
        else:
            self.network = AsyncDirect(access)

        async def discover(timeout: float) -> Sequence[Member]:
            if options.url.cluster is None:
                return options.url.find_members(timeout)
            return await asyncio.to_thread(options.url.find_members, timeout)

        loop = AsyncLoop()
        router = Router(loop, self.network, discover, options.timeout)
        self.operations = Operations(options, router, Merger(loop, router, options.timeout).singles)
        self.filler = Filler(self.operations, loop, _run_heartbeat)
        # asyncio's only hook for a loop's end: it closes the async generators that have started.
        self._closer = _close_at_the_end(self.network)
        next(self._closer.asend(None).__await__(), None)


@contextlib.contextmanager
def _run_heartbeat(heartbeat: Heartbeat) -> Iterator[None]:
    async def keep_sending() -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_INTERVAL)
            await heartbeat()

    task = asyncio.create_task(keep_sending())
    try:
        yield
    finally:
        task.cancel()


async def _close_at_the_end(network: "AsyncDirect | AsyncGrpc") -> AsyncGenerator[None, None]:
    try:
        yield
    finally:
        await network.close()


class AsyncClient(Configured, Memoizing):
    """`Client` for asyncio, with the same arguments and methods. Several loops can share one."""

    def _prepare(self) -> None:
        self._on_loops: dict[asyncio.AbstractEventLoop, _OnLoop] = {}

    async def get(self, key: Key, default: Any = None) -> Any:
        return await self._here().operations.get(key, default)

    async def put(self, key: Key, value: Any, ttl: Ttl | Default = Default.TTL) -> None:
        await self._here().operations.put(key, value, ttl)

    async def delete(self, key: Key) -> bool:
        return await self._here().operations.delete(key)

    async def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        return await self._here().operations.get_many(keys)

    async def put_many(self, mapping: Mapping[K, Any], ttl: Ttl | Default = Default.TTL) -> None:
        await self._here().operations.put_many(mapping, ttl)

    async def delete_many(self, keys: Iterable[Key]) -> int:
        return await self._here().operations.delete_many(keys)

    async def add(self, key: Key, value: Any, ttl: Ttl | Default = Default.TTL) -> bool:
        return await self._here().operations.add(key, value, ttl)

    async def get_versioned(self, key: Key) -> Versioned | None:
        return await self._here().operations.get_versioned(key)

    async def replace(
        self, key: Key, value: Any, version: int, ttl: Ttl | Default = Default.TTL
    ) -> bool:
        return await self._here().operations.replace(key, value, version, ttl)

    async def incr(
        self, key: Key, delta: int = 1, *, initial: int | None = 0, ttl: Ttl | Default = Default.TTL
    ) -> int:
        return await self._here().operations.incr(key, delta, initial, ttl)

    async def touch(self, key: Key, ttl: Ttl) -> bool:
        return await self._here().operations.touch(key, ttl)

    async def get_or_compute(
        self,
        key: Key,
        compute: Callable[[], Awaitable[T] | T],
        ttl: Ttl | Default = Default.TTL,
        *,
        wait: float = 30.0,
    ) -> T:
        async def computed() -> T:
            result = compute()
            return await result if isinstance(result, Awaitable) else result

        value: T = await self._here().filler.get_or_compute(key, computed, ttl, wait)
        return value

    async def clear(self) -> None:
        await self._here().operations.clear()

    async def locate(self, key: Key) -> Location:
        return await self._here().operations.locate(key)

    async def status(self) -> Status:
        return await self._here().operations.status()

    async def close(self) -> None:
        """Close this loop's connections. A later call opens new ones."""
        if on_loop := self._on_loops.get(asyncio.get_running_loop()):
            await on_loop.network.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _store_for(self, *, coroutines: bool) -> Store:
        if not coroutines:
            raise TypeError("an AsyncClient caches only `async def` functions: use a Client")
        return self

    def _here(self) -> _OnLoop:
        loop = asyncio.get_running_loop()
        try:
            return self._on_loops[loop]
        except KeyError:
            for other in list(self._on_loops):
                if other.is_closed():
                    self._on_loops.pop(other, None)
            on_loop = self._on_loops[loop] = _OnLoop(self._options, self._access)
            return on_loop
