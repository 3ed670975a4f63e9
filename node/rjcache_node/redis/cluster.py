"""The whole cache, as this node reaches it for its Redis callers."""

from array import array
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from enum import StrEnum, auto
from functools import partial
from typing import NamedTuple

from rjcache._core.collections import NotAValue
from rjcache._core.limits import BATCH_KEYS
from rjcache._errors import CacheError, Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands import runs
from rjcache_node.core.commands.globs import Glob, compile_glob
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.node import Node
from rjcache_node.core.resp import replies
from rjcache_node.redis.delivery import RunDelivery
from rjcache_node.redis.forwarding import Forwarder
from rjcache_node.redis.run import Run, failed_read
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.parcels import Parcel, Parcels
from rjcache_node.sharing.places import Places
from rjcache_node.sharing.room import Claim, ClaimBudget, Lane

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
        self, node: Node, commons: Commons, largest_reply: int, failed_reads: FailedReads
    ) -> None:
        self.node = node
        self.router = router = node.router
        self.loop, _, self.room, self.turns, self.gets, self.batches = commons
        self.parcels = Parcels(self.room)
        # For replies that must wait behind later runs.
        self.keeping = Lane(self.room)
        self.failed_reads_miss = failed_reads is FailedReads.MISS
        self.fast_runs, self.get_here = node.fast_runs, node.fast_path.get
        self._delivery = RunDelivery(
            router, self.loop, node.home.context, failed_reads_miss=self.failed_reads_miss
        )
        self.forwarder = Forwarder(router, commons, self._delivery)
        # By a command's number: how often it has been sent, on all connections. The last is for
        # those that are in no row of the table.
        self.calls = array("Q", [0] * (len(COMMANDS) + 1))
        self.largest_reply = largest_reply
        # Bytes that waves expect their runs' replies to add to the room's use.
        self.reserved = 0
        self._scans = Places(lambda: _PAGES_AT_ONCE)

    @property
    def commands(self) -> int:
        return sum(self.calls)

    def check_read(self, answer: object) -> None:
        """Raises `Refusal` if it is a failure that may not pass for a miss."""
        if isinstance(answer, Unavailable) and not self.failed_reads_miss:
            raise replies.Refusal(failed_read(answer))

    def pack_value(self, value: bytes, claim: Claim | None = None) -> Reply:
        """Raises `NoRoom`."""
        if len(value) <= self.room.largest_unclaimed:
            return replies.bulk(value)
        return self.parcels.pack(value, replies.bulk_header(len(value)), replies.END, claim)

    async def get_alone(self, run: Run, *, is_pipelined: bool) -> Reply:
        """It waits for room for its value."""

        async def attempt(claim: Claim) -> Reply:
            await self.turns.give_way(goes_first=claim.lane is self.parcels.express)
            if isinstance(got := await self.gets.get(run.key, is_alone=True), tuple):
                return self.pack_value(got[0], claim)
            self.check_read(got)
            return replies.WRONG_TYPE if isinstance(got, NotAValue) else replies.NIL[run.protocol]

        size = run.value_size
        return await self.parcels.lane_for(size, is_pipelined=is_pipelined).read(attempt, size)

    async def run_alone(self, run: Run) -> Run:
        """Carry out at least its next command, whose reply may be large."""

        async def attempt(claim: Claim) -> None:
            await self.turns.give_way()
            # One that only reads is tried on a copy, so that it can wait for room and go again.
            tried = run if run.writes else run.copy()
            if not self._run_here(tried):
                await self._delivery.deliver(tried, is_alone=True)
            if tried is not run:
                if tried.reply_size > self.room.largest_unclaimed:
                    claim.take(tried.reply_size)
                for reply in iter(tried.take_reply, None):
                    run.answer(reply)

        await self.parcels.read(attempt)
        return run

    async def size_of(self, key: bytes) -> int:
        """About how many bytes its value or collection has. 0 if that cannot be learned."""
        try:
            answer = await self.router.one(pb.OP_INSPECT, key)
        except CacheError:
            return 0
        return 0 if isinstance(answer, Unavailable) else answer.size

    async def get_many(self, keys: Sequence[bytes], nil: bytes) -> Reply:
        return await self.gather(partial(self._read_values, keys, nil))

    async def gather(self, read: Callable[[ClaimBudget], Awaitable[bytearray]]) -> Reply:
        """A reply that may be large. `read` may be called again, once there is more room."""

        async def attempt(claim: Claim) -> Reply:
            reply = await read(ClaimBudget(claim, self.largest_reply))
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

    async def pages(
        self, namespace: bytes, pattern: bytes, cursor: int, only: int | None = None
    ) -> AsyncIterator[Page]:
        """`only` is as for `list_keys`."""
        glob = None
        while True:
            stay = await self._scans.take()
            try:
                glob = glob or compile_glob(pattern)
                page = await self._page(namespace, glob, cursor, only)
                await self.turns.give_way()
            finally:
                stay.end()
            yield page
            # Or each caller would keep a page, uncounted, while it waits for its next.
            page.matching.clear()
            if not (cursor := page.cursor):
                return

    def _run_here(self, run: Run) -> bool:
        """If its key is this node's. That spares a large reply the copies that a message takes."""
        commands = [runs.parsed(sent)[1] for sent in run.left()]
        flags, now = run.flags() | runs.ALONE, self.loop.now()
        found = self.fast_runs.run(run.key, commands, flags, run.writes, self.largest_reply, now)
        for reply in found or ():
            run.answer(reply)
        return found is not None

    async def _read_values(
        self, keys: Sequence[bytes], nil: bytes, budget: ClaimBudget
    ) -> bytearray:
        reply = bytearray(replies.array_header(len(keys)))
        async for part in self.in_turns(keys):
            # Two reads of one key at once could give the newer value first.
            times = Counter(keys[part])
            gots = dict(zip(times, await self.batches.get_many([*times], budget), strict=True))
            for key, got in gots.items():
                if times[key] > 1 and isinstance(got, tuple):
                    budget.spend((times[key] - 1) * len(got[0]))
            for key in keys[part]:
                if isinstance(got := gots[key], tuple):
                    replies.append_bulk(reply, got[0])
                else:
                    self.check_read(got)
                    reply += nil
        return reply

    async def _page(self, namespace: bytes, glob: Glob, cursor: int, only: int | None) -> Page:
        keys, following = await self.router.broadcast.list_keys(
            namespace, glob.prefix, cursor, only
        )
        matching = []
        for qualified in keys:
            if glob.matches(key := qualified[len(namespace) + 1 :]):
                matching.append(key)
            # After each, since a long key can take milliseconds to match.
            if self.turns.is_over():
                await self.turns.give_way()
        return Page(matching, len(keys), following)
