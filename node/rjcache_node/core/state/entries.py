"""A node's entries, and which of them count.

An entry stops counting when it is cleared, or when its cell leaves this node. It then reads as
absent, though it stays in the store until a purge in the background removes it.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from rjcache._core.cluster.loads import should_spill
from rjcache._core.runtime import Runtime
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.state.deleted import DeletedPrefixes
from rjcache_node.core.state.fills import Fills
from rjcache_node.core.state.large import LargeCollections
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.settings import Limits
from rjcache_node.core.state.watched import Watched
from rjcache_node.core.state.watches import Watches
from rjcache_node.core.store.choice import new_store
from rjcache_node.core.store.entry import POINTER, Arrival, Entry, Pointer
from rjcache_node.core.store.store import EVERYTHING, LAST_EPOCH, LAST_GENERATION, Cutoff

log = logging.getLogger("rjcache.node")

# Starts the stored key of each spilled copy. Any other key starts with its namespace's length,
# which is never 255, so the two cannot collide.
COPY_MARK = b"\xff"
_TOKEN_SIZE = 8
_MOST_RELEASES_QUEUED = 100_000
# Seconds: between rounds of tidying, of a rest within a round, and of work between two rests.
_TIDY_INTERVAL = 0.25
_REST = 0.001
_LONGEST_STRETCH = 0.002
# Bytes that one step of a purge may free, since giving memory back to the system takes time.
_FREED_A_STEP = 16 * 2**20
# Each purge walks the whole store. While deletions keep coming, that takes this share of the time.
_PURGING_SHARE = 0.08
# A store of up to this many bytes is purged during the clear itself.
_SMALL_STORE = 256 * 2**10

# An entry from another node: its key, kind, payload, version, expiry and warmth. A large
# collection comes in place of its stub.
Incoming = tuple[bytes, int, bytes | Collection, int, float, int]


def copy_key(key: bytes, token: int) -> bytes:
    """Rule 1: a spilled copy is stored by its copy token, so no pointer finds another write's."""
    return COPY_MARK + key + token.to_bytes(_TOKEN_SIZE)


def is_copy_key(stored: bytes) -> bool:
    return stored[0] == COPY_MARK[0]


def parse_copy_key(stored: bytes) -> tuple[bytes, int]:
    return stored[1:-_TOKEN_SIZE], int.from_bytes(stored[-_TOKEN_SIZE:])


def stored_since(epoch: int, since: int) -> bool:
    """Rule 2: an entry counts only if it was stored since this node last got its cell. Otherwise:

    1. This node stores a key, and its cell moves to another node.
    2. The key is overwritten there.
    3. The cell comes back, and this node serves its old entry.
    """
    return epoch >= since


class Entries(Watched):
    def __init__(self, runtime: Runtime, state: NodeState, limits: Limits) -> None:
        self._runtime = runtime
        self._state = state
        self.store = new_store(
            limits.store,
            limits.max_memory,
            limits.max_items,
            self._dropped,
            runtime.random_id(),
        )
        self.large = LargeCollections(limits.max_memory)
        # Bytes. With more, a collection could evict all else, or not fit at all.
        self.most_for_a_collection = limits.max_memory // 2
        self.fills = Fills()
        self.watches = Watches()
        # For each lost cell that is still being handed off: the epoch at which this node got it.
        self.given_since: dict[int, int] = {}
        # Spilled copies that no pointer leads to any more, queued for their holders to drop. If the
        # queue overflows, the holder evicts the forgotten ones in time.
        self.releases: deque[tuple[bytes, Pointer]] = deque(maxlen=_MOST_RELEASES_QUEUED)
        self.releases_queued = runtime.signal()
        # The count of clears, which is stamped on each entry. A clear notes its prefix with the new
        # count, and so need not touch the entries that it deletes.
        self.generation = 0
        self.deleted = DeletedPrefixes()
        # An entry of this generation or a later one needs no look-up in `deleted`.
        self.surely_uncleared = 0
        self._purge_wanted = False
        self._next_purge = -math.inf
        self._seconds_walked = 0.0
        # Whether entries of lost cells still await a purge, and so overstate the node's load.
        self.has_moved_keys = False
        self._moved_since_purge_began = False
        # Called when the store is emptied for no caller's sake.
        self.on_emptied: Callable[[], None] = lambda: None
        # Whether the removal of entries in the background should wait for others to keep up.
        self.must_pause: Callable[[], bool] = lambda: False

    def find(self, key: bytes, since: int, now: float, *, is_use: bool = True) -> Entry | None:
        """The key's live entry. `since` is the epoch at which this node got its cell.

        Give 0 to skip that check, as for a spilled copy, which belongs to no cell here.
        """
        entry = self.store.get(key) if is_use else self.store.peek(key)
        if entry and now < entry.expires and self.counts(key, entry.epoch, entry.generation, since):
            return entry
        return None

    def pointer_at(self, key: bytes) -> Pointer | None:
        """The pointer stored under the key, or None. Looking does not count as a use."""
        entry = self.store.peek(key)
        return entry.pointer if entry and entry.kind == POINTER else None

    def counts(self, stored: bytes, epoch: int, generation: int, since: int) -> bool:
        """Whether an entry was not cleared, and was stored since this node got its cell."""
        if generation < self.surely_uncleared and self._is_cleared(stored, generation):
            return False
        return stored_since(epoch, since)

    def remove_if_expired(self, key: bytes, now: float) -> None:
        entry = self.store.peek(key)
        if entry and entry.expires <= now:
            self.store.remove(key)

    def save(
        self, key: bytes, kind: int, payload: bytes, version: int, expires: float, now: float
    ) -> None:
        self.watches.by_key.pop(key, None)
        if expires <= now:
            self.store.remove(key)
        else:
            fields = kind, self._state.epoch, self.generation, version, expires, payload
            self.store.put(key, fields, now)

    def adopt(self, incoming: Iterable[Incoming], now: float, *, is_awaited: bool = False) -> None:
        """Store entries from another node, each as warm as it was. A full store may refuse some."""
        epoch, generation, arrivals = self._state.epoch, self.generation, list[Arrival]()
        for key, kind, payload, version, expires, warmth in incoming:
            if expires <= now:
                self.store.remove(key)
            else:
                stored = payload if isinstance(payload, bytes) else self.large.keep(key, payload)
                arrivals.append((key, (kind, epoch, generation, version, expires, stored), warmth))
        self.store.adopt(arrivals, now, is_awaited)

    def should_spill(self, key: bytes, encoding: int, size: int) -> bool:
        """Whether a value for this home should go to a holder rather than evict another here."""
        if not (pressure := self.store.pressure(key, size)):
            return False
        return should_spill(pressure, encoding, size) and not self._state.loads.crowded

    def release(self, key: bytes, pointer: Pointer) -> None:
        self.releases.append((key, pointer))
        self.releases_queued.notify()

    def clear(self, prefix: bytes) -> None:
        self._delete_under(prefix)
        if self.store.used_bytes <= _SMALL_STORE:
            self._purge_from(0, self._deleted_so_far((0,)))
        self._purge_wanted = True

    def drop_everything(self) -> None:
        self._delete_under(b"")
        self.watches.by_key.clear()
        self.purge_moved_keys()

    def purge_moved_keys(self) -> None:
        if self.store.used_bytes:
            self._purge_wanted = self.has_moved_keys = self._moved_since_purge_began = True

    async def keep_tidy(self) -> None:
        """Expire and purge in the background, in short steps."""
        while True:
            await self._runtime.sleep(_TIDY_INTERVAL)
            try:
                await self._tidy()
            except MemoryError:
                log.warning("no memory for a step of purging or expiry")
                self._purge_wanted = True

    def _is_cleared(self, stored: bytes, generation: int) -> bool:
        key = parse_copy_key(stored)[0] if is_copy_key(stored) else stored
        return self.deleted.covers(key, generation)

    def _delete_under(self, prefix: bytes) -> None:
        self.fills.cancel_under(prefix)
        if self.generation + 1 == LAST_GENERATION:
            self._start_counting_again()
        self.generation += 1
        self.deleted.add(prefix, self.generation)
        self.surely_uncleared = self.generation

    def _start_counting_again(self) -> None:
        """Empty the store, so that the 32-bit generation counter can wrap to 0.

        It makes one long pause, but only once in four billion clears.
        """
        log.warning("emptying the store, as its count of clears has run out")
        self.on_emptied()
        self.deleted.add(b"", LAST_GENERATION)
        self.surely_uncleared = LAST_GENERATION
        cursor: int | None = 0
        while cursor is not None:
            cursor = self._purge_from(cursor, EVERYTHING)
        self.generation, self.deleted = 0, DeletedPrefixes()

    def _deleted_so_far(self, epochs: Sequence[int]) -> Cutoff:
        prefixes = self.deleted.outermost
        # The joined list is still sorted, as `COPY_MARK` sorts after every key. The empty prefix
        # needs no marked twin, since it covers spilled copies too.
        of_copies = [COPY_MARK + prefix for prefix in prefixes if prefix]
        return Cutoff(epochs, self.surely_uncleared, prefixes + of_copies)

    def _is_purge_due(self) -> bool:
        is_urgent = self.has_moved_keys or self.deleted.is_full
        return self._purge_wanted and (is_urgent or self._runtime.now() >= self._next_purge)

    async def _tidy(self) -> None:
        if self._is_purge_due():
            await self._purge()
            self._state.on_progress()
        rested = self._runtime.now()
        while self.store.tidy(self._runtime.now()) and not self._is_purge_due():
            rested = await self._give_way(rested)
            while self.must_pause():
                await self._runtime.sleep(_REST)

    async def _give_way(self, rested: float) -> float:
        """Let waiting requests in, and rest after a stretch of work. Returns when it last did."""
        if self._runtime.now() - rested < _LONGEST_STRETCH:
            await self._runtime.sleep(0)
            return rested
        await self._runtime.sleep(_REST)
        return self._runtime.now()

    async def _purge(self) -> None:
        self._purge_wanted = self._moved_since_purge_began = False
        deleted, generation = self.deleted, self.generation
        began = rested = self._runtime.now()
        self._seconds_walked = 0.0
        # The cutoff only picks candidates, which `_purge_from` checks against the state of the
        # moment. A clear or a lost cell during the walk asks for another purge.
        epochs = [self._kept_since(cell) for cell in range(len(self._state.since))]
        cutoff = self._deleted_so_far(epochs)
        cursor = self._purge_from(0, cutoff)
        while cursor is not None:
            rested = await self._give_way(rested)
            cursor = self._purge_from(cursor, cutoff)
        # Forget the purged prefixes, unless the generation counter wrapped meanwhile. Otherwise:
        # 1. During a pause above, the counter wraps. That marks every key as deleted in `deleted`,
        #    empties the store, and starts a new table.
        # 2. The old table is put back here, and every entry written since counts as deleted.
        if deleted is self.deleted:
            self.deleted = deleted.above(generation)
            self.surely_uncleared = max(self.deleted.floors.values(), default=0)
        self._next_purge = began + self._seconds_walked / _PURGING_SHARE
        self.has_moved_keys = self._moved_since_purge_began

    def _purge_from(self, cursor: int, cutoff: Cutoff) -> int | None:
        """Do one step of a purge. Returns the cursor for the next, or None at the end."""
        began = self._runtime.now()
        found, following = self.store.scan(cursor, cutoff)
        self._seconds_walked += self._runtime.now() - began
        cells, freed = self._state.cells_of([stamp[0] for stamp in found]), 0
        for (key, epoch, generation, size, _), cell in zip(found, cells, strict=True):
            if freed > _FREED_A_STEP:
                return cursor
            since = 0 if is_copy_key(key) else self._kept_since(cell)
            if not self.counts(key, epoch, generation, since):
                self._discard(key)
                freed += size
        return following or None

    def _discard(self, key: bytes) -> None:
        """Remove an entry that no longer counts. That changes nothing, so nobody is told."""
        store, on_change = self.store, self.store.on_change
        store.on_change = None
        try:
            store.remove(key)
        finally:
            store.on_change = on_change

    def _kept_since(self, cell: int) -> int:
        """The epoch at which this node got a cell that it owns or is handing off.

        For any other cell it is `LAST_EPOCH`, so that none of its entries is kept.
        """
        return self._state.since[cell] or self.given_since.get(cell, LAST_EPOCH)

    def _dropped(self, key: bytes, entry: Entry) -> None:
        if entry.is_stub:
            self.large.forget(key)
            return
        since = self._state.since_of(key)
        # Release the spilled copy only if the pointer is this node's to drop. Otherwise:
        # 1. The cell moves, and its new home fetches the pointer.
        # 2. This node purges its own pointer, and the holder drops a value that is still in use.
        if since and stored_since(entry.epoch, since):
            self.release(key, entry.pointer)
