"""The whole cache, as this node reaches it for its Redis callers."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from enum import StrEnum, auto
from typing import NamedTuple

from rjcache._core.limits import BATCH_KEYS
from rjcache._core.routing.router import Router
from rjcache._errors import CacheError
from rjcache_node.redis import replies
from rjcache_node.redis.globs import Glob, compile_glob
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.parcels import Parcel, Parcels
from rjcache_node.sharing.room import Claim, ClaimBudget

_PAGES_AT_ONCE = 4

Reply = bytes | Parcel


class FailedReads(StrEnum):
    """What a read gets when its key cannot be reached."""

    MISS = auto()
    ERROR = auto()


class Page(NamedTuple):
    matching: list[bytes]
    examined: int
    # Where to go on, or 0 at the end.
    cursor: int


class Cluster:
    def __init__(
        self, router: Router, commons: Commons, largest_reply: int, failed_reads: FailedReads
    ) -> None:
        self.router = router
        self.room, self.turns, self.gets, self.batches = commons
        self.parcels = Parcels(self.room)
        self.failed_reads_miss = failed_reads is FailedReads.MISS
        # From all connections so far.
        self.commands = 0
        self._largest_reply = largest_reply
        self._scans = asyncio.Semaphore(_PAGES_AT_ONCE)

    def check_read(self, answer: object) -> None:
        """Raises `Refusal` if it is a failure that may not pass for a miss."""
        if isinstance(answer, CacheError) and not self.failed_reads_miss:
            raise replies.Refusal(failed_read(answer))

    def pack_value(self, value: bytes, claim: Claim | None = None) -> Reply:
        """Raises `NoRoom`."""
        if len(value) <= self.room.largest_unclaimed:
            return replies.bulk(value)
        return self.parcels.pack(value, replies.bulk_header(len(value)), replies.END, claim)

    async def get_alone(self, key: bytes, nil: bytes, size: int, *, is_pipelined: bool) -> Reply:
        """It waits for room for its value. `size` is that value's, if it is known."""

        async def attempt(claim: Claim) -> Reply:
            await self.turns.give_way(goes_first=claim.lane is self.parcels.express)
            if isinstance(got := await self.gets.get(key, is_alone=True), tuple):
                return self.pack_value(got[0], claim)
            self.check_read(got)
            return nil

        return await self.parcels.lane_for(size, is_pipelined=is_pipelined).read(attempt, size)

    async def gather(self, read: Callable[[ClaimBudget], Awaitable[bytearray]]) -> Reply:
        """A reply that may be large. `read` may be called again, once there is more room."""

        async def attempt(claim: Claim) -> Reply:
            reply = await read(ClaimBudget(claim, self._largest_reply))
            if len(reply) <= self.room.largest_unclaimed:
                return bytes(reply)
            return self.parcels.pack(reply, claim=claim)

        return await self.parcels.read(attempt)

    async def in_turns(self, keys: Sequence[bytes]) -> AsyncIterator[slice]:
        """Parts of a long list, with a chance for other callers in between."""
        for start in range(0, len(keys), BATCH_KEYS):
            if start:
                await self.turns.give_way()
            yield slice(start, start + BATCH_KEYS)

    async def pages(self, namespace: bytes, pattern: bytes, cursor: int) -> AsyncIterator[Page]:
        glob = None
        while True:
            async with self._scans:
                glob = glob or compile_glob(pattern)
                page = await self._page(namespace, glob, cursor)
                await self.turns.give_way()
            yield page
            # Or each caller would keep a page, uncounted, while it waits for its next.
            page.matching.clear()
            if not (cursor := page.cursor):
                return

    async def _page(self, namespace: bytes, glob: Glob, cursor: int) -> Page:
        keys, following = await self.router.broadcast.list_keys(namespace, glob.prefix, cursor)
        matching = []
        for qualified in keys:
            if glob.matches(key := qualified[len(namespace) + 1 :]):
                matching.append(key)
            # After each, since a long key can take milliseconds to match.
            if self.turns.is_over():
                await self.turns.give_way()
        return Page(matching, len(keys), following)


def failed_read(error: CacheError) -> str:
    return f"{error}; the key could not be read"
