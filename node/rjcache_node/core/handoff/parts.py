"""Fetching the rest of a large collection, of which a donor's first answer has only a part."""

from collections.abc import Awaitable, Callable

from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.packing import Assembly

# Given a rank and the seconds to wait: the donor's result from that row on, or None for no answer.
AskForPart = Callable[[int, float], Awaitable[pb.Result | None]]
# Given the whole collection, or None if the donor no longer has it.
Install = Callable[[Collection | None], object]


class PartFetcher:
    def __init__(self, runtime: Runtime) -> None:
        self._now = runtime.now
        self._under_way: set[bytes] = set()
        self._ended = runtime.signal()

    async def fetch(
        self,
        key: bytes,
        first: pb.Result,
        ask: AskForPart,
        install: Install,
        timeout: float,
        ends: float,
    ) -> bool:
        """False if the donor did not answer. Each part may take `timeout`, but not past `ends`.

        If the key is being fetched already, this only waits, so that a crowd takes one copy.
        """
        if key in self._under_way:
            await self._ended.wait(max(min(timeout, ends - self._now()), 0))
            return True
        self._under_way.add(key)
        try:
            assembly, part = Assembly(first.collection), first
            # If the donor evicts the collection meanwhile, the next part is a miss.
            while part.version == first.version and part.value:
                assembly.add(part.value)
                if assembly.rows.count >= first.rows:
                    install(assembly.finish())
                    return True
                wait = min(timeout, ends - self._now())
                if wait <= 0 or (following := await ask(assembly.rows.count, wait)) is None:
                    return False
                part = following
            install(None)
            return True
        finally:
            self._under_way.remove(key)
            self._ended.notify()
