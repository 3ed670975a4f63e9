"""Rule 5, the taking side: fetching the keys of gained cells from their donors.

A key is fetched when it is first requested. A sweep fetches the rest, so that the hand-off ends.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import compress

from rjcache._core.cluster.buckets import BUCKETS, bucket_of, buckets_of
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.routing.general import find_holders
from rjcache._core.routing.router import Router
from rjcache._core.runtime import Runtime
from rjcache._errors import Unauthorized
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.handoff.guessing import guess_warmths
from rjcache_node.core.handoff.parts import PartFetcher
from rjcache_node.core.state.deleted import DeletedPrefixes
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.state.timing import expiry, time_left
from rjcache_node.core.state.watched import Watched
from rjcache_node.core.store.entry import HOTTEST, POINTER, STUB, Pointer

log = logging.getLogger("rjcache.node")

_KEYS_A_STEP = 128
# Entries stored between pauses. A scan brings thousands, and in a full store each evicts one.
_INSTALLED_A_STEP = 512
# Seconds before the sweep goes on, after a donor failed to answer.
_RETRY_PAUSE = 0.05


class HandOff:
    """The cells gained from one donor at one epoch.

    A key is *settled* once it has been fetched, written or deleted here. From then on the donor's
    entry for it is ignored.
    """

    def __init__(self, donor: Member, since: int) -> None:
        self.donor = donor
        self.since = since
        self.is_over = False
        # Every key at a bucket below this is settled, so `_settled` can forget those.
        self.cursor = 0
        # The donor's keys from `cursor` up to `next_cursor` that have yet to be fetched.
        self.listed: list[bytes] = []
        self.next_cursor: int | None = None
        self._settled: defaultdict[int, set[bytes]] = defaultdict(set)
        self._cleared = DeletedPrefixes()

    def wants(self, key: bytes) -> bool:
        """Whether the donor's entry for a key still counts. Without this check:

        1. A fetch of the key leaves for the donor.
        2. The key is deleted here, and the delete is acknowledged.
        3. The donor's reply arrives, and brings the key back.
        """
        return self._wants(key, bucket_of(key))

    def take(self, keys: Sequence[bytes]) -> list[bool]:
        """Settle these keys, and say for each whether the donor's entry still counted."""
        wanted = []
        for key, bucket in zip(keys, buckets_of(keys), strict=True):
            wanted.append(self._wants(key, bucket))
            if bucket >= self.cursor:
                self._settled[bucket].add(key)
        return wanted

    def settle(self, key: bytes) -> None:
        self.take((key,))

    def clear(self, prefix: bytes) -> None:
        if not self._cleared.is_full:
            self._cleared.add(prefix)
        elif b"" not in self._cleared.floors:
            # Take no more keys at all. The misses do less harm than refusing every further deletion
            # until the hand-off ends.
            log.warning("too many prefixes were deleted to take more keys from %s", self.donor.id)
            self._cleared.add(b"")

    def advance(self) -> bool:
        """Move past the listed keys. False if they were the last."""
        if not self.next_cursor:
            return False
        for bucket in range(self.cursor, self.next_cursor):
            self._settled.pop(bucket, None)
        self.cursor, self.next_cursor = self.next_cursor, None
        return True

    def _wants(self, key: bytes, bucket: int) -> bool:
        return not (
            self.is_over
            or bucket < self.cursor
            or key in self._settled.get(bucket, ())
            or (self._cleared.floors and self._cleared.covers(key))
        )


class Recipient(Watched):
    def __init__(
        self, runtime: Runtime, state: NodeState, entries: Entries, peers: Peers, router: Router
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._entries = entries
        self._peers = peers
        self._sender = router.sender
        self._parts = PartFetcher(runtime)
        self.by_cell: dict[int, HandOff] = {}
        self.hand_offs: list[HandOff] = []
        self.keys_received = 0
        # Messages that donors have answered for a sweep.
        self.steps = 0

    def follow(self, ring: Ring, *, continuous: bool) -> None:
        for hand_off in list(self.hand_offs):
            # End a hand-off if this node has dropped its entries, or if the donor has left the ring
            # and so no longer hears of clears.
            if not continuous or hand_off.donor.incarnation not in ring.by_incarnation:
                self._finish(hand_off)
        since = self._state.since
        self.by_cell = {
            cell: hand_off
            for cell, hand_off in self.by_cell.items()
            if since[cell] == hand_off.since
        }
        begun: dict[Member, HandOff] = {}
        for cell, donor in enumerate(ring.donors):
            if donor and since[cell]:
                if donor not in begun:
                    begun[donor] = HandOff(donor, since[cell])
                self.by_cell[cell] = begun[donor]
        self.hand_offs += begun.values()
        if begun:
            self._runtime.spawn(self._sweep_all(list(begun.values()), ring.lease_ttl))

    def swept(self) -> int:
        """The bucket below which no key is still at a donor."""
        return min((hand_off.cursor for hand_off in self.hand_offs), default=BUCKETS)

    def clear(self, prefix: bytes) -> None:
        for hand_off in self.hand_offs:
            hand_off.clear(prefix)

    async def fetch(
        self, hand_off: HandOff, keys: Sequence[bytes], timeout: float, *, is_awaited: bool = True
    ) -> bool:
        """Fetch and settle at least some of these keys. False if the donor did not answer.

        `is_awaited` says that a caller waits for them, so even a full store must keep them.
        """
        request = self._request(pb.OP_FETCH, hand_off, timeout)
        request.keys.extend(keys)
        sent = self._runtime.now()
        reply = await self._peers.ask(hand_off.donor, request)
        if reply is None:
            return False
        overflow, large = [], []
        guesses = guess_warmths([result.version for result in reply.results])
        for key, result, guess in zip(keys, reply.results, guesses, strict=True):
            if result.outcome == pb.OUTCOME_DEFERRED:
                continue
            result.warmth = min(result.warmth, HOTTEST) or guess
            is_value = not (result.outcome or result.holder or result.collection)
            if result.rows:
                large.append((key, result))
            elif is_value and self._entries.should_spill(key, result.encoding, len(result.value)):
                overflow.append((key, result))
            else:
                self._install(hand_off, key, result, sent, is_awaited)
        if overflow:
            await self._spill(overflow, sent, sent + timeout)
        for key, result in overflow:
            if not self._install(hand_off, key, result, sent, is_awaited) and result.holder:
                self._entries.release(key, Pointer(result.holder, result.token))
        # A sweep is in no hurry, and may take `timeout` for each part.
        ends = sent + timeout if is_awaited else math.inf
        for key, result in large:
            if not hand_off.wants(key):
                continue
            ask = partial(self._ask_for_part, hand_off, key)
            install = partial(self._install_large, hand_off, key, result, sent, is_awaited)
            if not await self._parts.fetch(key, result, ask, install, timeout, ends):
                return False
        return True

    async def _ask_for_part(
        self, hand_off: HandOff, key: bytes, rank: int, timeout: float
    ) -> pb.Result | None:
        request = self._request(pb.OP_FETCH, hand_off, timeout)
        request.keys.append(key)
        request.cursor = rank
        reply = await self._peers.ask(hand_off.donor, request)
        return None if reply is None else reply.results[0]

    async def _spill(
        self, fetched: list[tuple[bytes, pb.Result]], sent: float, ends: float
    ) -> None:
        """Spill fetched values that do not fit here, and note each one's holder in its result.

        A full node can gain cells too, and that should cost no entry while others have room.
        """
        now = self._runtime.now()
        writes = [
            pb.Write(
                value=got.value,
                encoding=got.encoding,
                ttl=time_left(expiry(got, sent), now),
                warmth=got.warmth,
            )
            for _, got in fetched
        ]
        if ring := self._state.ring:
            try:
                await find_holders(self._sender, ring, [key for key, _ in fetched], writes, ends)
            except Unauthorized as error:
                log.warning("could not spill what was handed off: %s", error)
        for (_, result), write in zip(fetched, writes, strict=True):
            result.holder, result.token = write.holder, write.token

    def _take(self, hand_off: HandOff, keys: Sequence[bytes]) -> list[bool]:
        """Settle the keys, and say for each whether the donor's entry may be stored here."""
        is_past_barrier = hand_off.since <= self._state.open_through
        assert is_past_barrier or hand_off.is_over, "the old home may still be taking writes"
        cells, by_cell = self._state.cells_of(keys), self.by_cell
        return [
            is_wanted and by_cell.get(cell) is hand_off
            for is_wanted, cell in zip(hand_off.take(keys), cells, strict=True)
        ]

    def _install(
        self, hand_off: HandOff, key: bytes, result: pb.Result, sent: float, is_awaited: bool
    ) -> bool:
        if not self._take(hand_off, (key,))[0]:
            return False
        kind, payload = int(result.collection or result.encoding), result.value
        if result.holder:
            kind, payload = POINTER, Pointer(result.holder, result.token).pack()
        if result.outcome == pb.OUTCOME_DONE and len(payload) <= self._state.me.max_value:
            entry = key, kind, payload, result.version, expiry(result, sent), result.warmth
            self._entries.adopt((entry,), self._runtime.now(), is_awaited=is_awaited)
            self.keys_received += 1
        return True

    def _install_large(
        self,
        hand_off: HandOff,
        key: bytes,
        result: pb.Result,
        sent: float,
        is_awaited: bool,
        whole: Collection | None,
    ) -> None:
        (is_wanted,) = self._take(hand_off, (key,))
        if is_wanted and whole and whole.memory() <= self._entries.most_for_a_collection:
            kind = whole.type | STUB
            entry = key, kind, whole, result.version, expiry(result, sent), result.warmth
            self._entries.adopt((entry,), self._runtime.now(), is_awaited=is_awaited)
            self.keys_received += 1

    async def _install_all(self, hand_off: HandOff, batch: pb.Entries, sent: float) -> list[bytes]:
        """Store a scan's entries. If some may spill, store none and return the keys to fetch."""
        keys, values, entries = batch.keys[:], batch.values[:], self._entries
        if not (entries.store.has_room(keys, values) or self._state.loads.crowded):
            return keys
        versions, expiries = batch.versions[:], [sent + ttl for ttl in batch.ttls[:]]
        warmths = batch.warmths or guess_warmths(versions)
        columns = keys, batch.encodings, values, versions, expiries, warmths
        rows = list(zip(*columns, strict=True))
        largest = self._state.me.max_value
        for start in range(0, len(rows), _INSTALLED_A_STEP):
            if start:
                await self._runtime.sleep(0)
            # Check each part just before storing it: a key may have been written or deleted during
            # the pause above, and the donor's entry would undo that.
            part = slice(start, start + _INSTALLED_A_STEP)
            wanted = compress(rows[part], self._take(hand_off, keys[part]))
            fitting = [row for row in wanted if len(row[2]) <= largest]
            entries.adopt(fitting, self._runtime.now())
            self.keys_received += len(fitting)
        return []

    async def _sweep_all(self, hand_offs: Sequence[HandOff], patience: float) -> None:
        """Fetch all the keys, one step from each donor in turn, so that many cost no more than one.

        The loop needs no rests: this node serves callers while it waits for a donor's reply.
        `patience` is the seconds for which a donor may fail to answer.
        """
        state, clock = self._state, self._runtime
        while state.open_through < hand_offs[0].since and not hand_offs[0].is_over:
            await state.changed.wait(patience)
        progressed = dict.fromkeys(hand_offs, clock.now())
        while going := [hand_off for hand_off in hand_offs if not hand_off.is_over]:
            for hand_off in going:
                try:
                    has_progressed = await self._sweep_step(hand_off, patience / 4)
                except MemoryError:
                    log.warning("no memory for a step of the hand-off from %s", hand_off.donor.id)
                    has_progressed = False
                if has_progressed:
                    self.steps += 1
                    progressed[hand_off] = clock.now()
                elif not self._is_overdue(progressed[hand_off], patience):
                    await clock.sleep(_RETRY_PAUSE)
                elif not hand_off.is_over:
                    log.warning("abandoned the hand-off from %s: no answer", hand_off.donor.id)
                    self._finish(hand_off)

    def _is_overdue(self, since: float, patience: float) -> bool:
        """Whether a donor has been silent too long. Time while etcd is away does not count."""
        is_late = self._runtime.now() - since >= patience
        return is_late and self._state.session.is_steady_for(patience)

    async def _sweep_step(self, hand_off: HandOff, timeout: float) -> bool:
        """One message to the donor. False if it did not answer."""
        if hand_off.next_cursor is None:
            request = self._request(pb.OP_SCAN, hand_off, timeout)
            request.cursor, request.with_values = hand_off.cursor, True
            sent = self._runtime.now()
            if (reply := await self._peers.ask(hand_off.donor, request)) is None:
                return False
            unplaced = await self._install_all(hand_off, reply.entries, sent)
            hand_off.listed = [*reply.keys, *unplaced]
            hand_off.next_cursor = reply.cursor
        else:
            asked, rest = hand_off.listed[:_KEYS_A_STEP], hand_off.listed[_KEYS_A_STEP:]
            if not await self.fetch(hand_off, asked, timeout, is_awaited=False):
                return False
            hand_off.listed = list(filter(hand_off.wants, asked)) + rest
        if not hand_off.listed and not hand_off.advance():
            self._finish(hand_off)
        return True

    def _finish(self, hand_off: HandOff) -> None:
        if hand_off.is_over:
            return
        hand_off.is_over = True
        self.hand_offs.remove(hand_off)
        self.by_cell = {
            cell: other for cell, other in self.by_cell.items() if other is not hand_off
        }
        self._runtime.spawn(self._tell_donor(hand_off))
        self._state.on_progress()

    async def _tell_donor(self, hand_off: HandOff) -> None:
        request = self._request(pb.OP_END_HAND_OFF, hand_off, self._state.me.lease_ttl)
        await self._peers.ask(hand_off.donor, request)

    def _request(self, op: pb.Op.ValueType, hand_off: HandOff, timeout: float) -> pb.Request:
        request = self._peers.request(op, hand_off.donor, timeout)
        request.recipient, request.since = self._state.me.incarnation, hand_off.since
        request.takes_collections = True
        return request
