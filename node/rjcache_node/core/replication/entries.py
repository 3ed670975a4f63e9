"""The entries that a node keeps for other homes. They lie apart from its own, in a second store."""

from collections.abc import Sequence
from dataclasses import replace

from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache_node.core.state.deleted import DeletedPrefixes
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.settings import Limits
from rjcache_node.core.store.entry import Entry
from rjcache_node.core.store.store import LAST_EPOCH, Cutoff

_HOME_SIZE = 8
# They get at least this share of `max_memory`, even while the node's own entries take it all.
_LEAST_SHARE = 1 / 16


class ReplicaEntries(Entries):
    """A deleted prefix covers only one home's entries, so it is noted behind that home's name."""

    def __init__(self, runtime: Runtime, state: NodeState, limits: Limits, own: Entries) -> None:
        super().__init__(runtime, state, replace(limits, max_items=None))
        self._own = own
        self._max_memory = limits.memory_for_two_stores
        self.large.on_freed = lambda: own.large.on_freed()
        self._ring: Ring | None = None
        # By cell: the epoch at which this node became its home's replica, or 0 if it is not that.
        self.since = [0]
        # By cell: the incarnation whose replica it is, or 0.
        self.homes = [0]
        # By cell: the name of the home that its entries came from, even if that one has gone.
        self._names = [b""]
        self._fit_beside_own()

    def follow(self, ring: Ring, *, continuous: bool) -> None:
        """Keep a cell's entries only while its home stays the same, and this node its replica."""
        me, old = self._state.in_ring, self._ring if continuous else None
        had, self._ring, self.since = self.since, ring, [0] * ring.cells
        self.homes = [0] * ring.cells
        if old is None:
            self.drop_everything()
            self._names = [b""] * ring.cells
        for cell, replica in enumerate(ring.replicas):
            if replica is me and me is not None:
                home = ring.owners[cell].incarnation
                is_same = old is not None and had[cell] and old.owners[cell].incarnation == home
                self.since[cell] = had[cell] if is_same else ring.id.epoch
                self.homes[cell], self._names[cell] = home, home.to_bytes(_HOME_SIZE)
        if old and any(since and since != self.since[cell] for cell, since in enumerate(had)):
            self.purge_moved_keys()

    def is_kept_for(self, home: int, key: bytes) -> bool:
        """Until a ring's barrier has passed, a home still sends cells that have gone elsewhere."""
        return self.homes[self._state.cell_of(key)] == home

    def find_kept(self, key: bytes, now: float) -> Entry | None:
        return self.find(key, self.since[self._state.cell_of(key)], now, is_use=False)

    def clear_of(self, home: int, prefix: bytes) -> None:
        self.clear(home.to_bytes(_HOME_SIZE) + prefix)

    def _is_cleared(self, stored: bytes, generation: int) -> bool:
        return self.deleted.covers(self._names[self._state.cell_of(stored)] + stored, generation)

    def _deleted_so_far(self, epochs: Sequence[int]) -> Cutoff:
        of_any_home = DeletedPrefixes()
        for prefix in sorted(each[_HOME_SIZE:] for each in self.deleted.outermost):
            of_any_home.add(prefix)
        return Cutoff(epochs, self.surely_uncleared, of_any_home.outermost)

    def _kept_since(self, cell: int) -> int:
        return self.since[cell] or self.given_since.get(cell, LAST_EPOCH)

    async def _tidy(self) -> None:
        self._fit_beside_own()
        await super()._tidy()

    def _fit_beside_own(self) -> None:
        left = self._max_memory - self._own.store.used_bytes
        self.store.resize(max(left, int(self._max_memory * _LEAST_SHARE)))

    def _dropped(self, key: bytes, entry: Entry) -> None:
        """Only the home tells a holder to drop a spilled value."""
        if entry.is_stub:
            self.large.forget(key)
