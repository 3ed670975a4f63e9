"""The whole cache, as this node reaches it for its Redis callers."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

from rjcache._client.merging import Merger
from rjcache._core.limits import BATCH_KEYS
from rjcache._core.routing.delivery import Got, OverBudget
from rjcache._core.routing.router import Router
from rjcache._errors import Unavailable
from rjcache._net import clocks
from rjcache._net.runtime import AsyncLoop
from rjcache_node.redis.globs import Glob, compile_glob
from rjcache_node.redis.room import Room

# The values that all merged gets may be gathering. Past it, gets are made again one at a time.
_MERGED_VALUES = 16 * 2**20
# Their answer. An exception would leave the values in a cycle, through its traceback.
ASK_ALONE = Unavailable("the values are too large to be read together")
_PAGES_AT_ONCE = 4
# Seconds for which matching keys may keep everything else waiting.
_LONGEST_TURN = 0.002


class Page(NamedTuple):
    matching: list[bytes]
    examined: int
    # Where to go on, or 0 at the end.
    cursor: int


class Cluster:
    def __init__(self, router: Router, room: Room) -> None:
        self.router = router
        self.room = room
        # Commands on single keys, from all connections, share one message to each home.
        self.merged = Merger(AsyncLoop(), router, router.sender.timeout, _Reads(router)).singles
        self._scans = asyncio.Semaphore(_PAGES_AT_ONCE)

    async def in_turns(self, keys: Sequence[bytes]) -> AsyncIterator[slice]:
        """Parts of a long list. A node answers for its own keys without letting others in."""
        for start in range(0, len(keys), BATCH_KEYS):
            if start:
                await asyncio.sleep(0)
            yield slice(start, start + BATCH_KEYS)

    async def pages(self, namespace: bytes, pattern: bytes, cursor: int) -> AsyncIterator[Page]:
        glob = None
        while True:
            async with self._scans:
                glob = glob or compile_glob(pattern)
                page = await self._page(namespace, glob, cursor)
                await asyncio.sleep(0)
            yield page
            if not (cursor := page.cursor):
                return

    async def _page(self, namespace: bytes, glob: Glob, cursor: int) -> Page:
        keys, following = await self.router.broadcast.list_keys(namespace, glob.prefix, cursor)
        matching, turn_ends = [], clocks.now() + _LONGEST_TURN
        for qualified in keys:
            if glob.matches(key := qualified[len(namespace) + 1 :]):
                matching.append(key)
            if clocks.now() > turn_ends:
                await asyncio.sleep(0)
                turn_ends = clocks.now() + _LONGEST_TURN
        return Page(matching, len(keys), following)


class _Reads:
    def __init__(self, router: Router) -> None:
        self._fast_path = router.fast_path
        self._room = Room(_MERGED_VALUES)

    async def get(self, key: bytes) -> Got:
        return await self._fast_path.get(key)

    async def get_many(self, keys: Sequence[bytes], deadline: float | None = None) -> list[Got]:
        if len(keys) == 1:
            return await self._fast_path.get_many(keys, deadline)
        try:
            with self._room.budget() as budget:
                return await self._fast_path.get_many(keys, deadline, budget=budget)
        except OverBudget:
            return [ASK_ALONE] * len(keys)
