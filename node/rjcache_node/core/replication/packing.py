"""A home's entries, as the fields of `Changes`."""

from collections.abc import Collection as Keys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from rjcache._core.limits import BATCH_BYTES
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.patches import splices_between
from rjcache_node.core.replication.unconfirmed import Unconfirmed
from rjcache_node.core.state.columns import pack_entries
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.entry import POINTER, STUB, Entry

if TYPE_CHECKING:
    from rjcache_node.core.replication.stream import Stream


class _Base(NamedTuple):
    collection: Collection
    version: int


class Packer:
    def __init__(self, state: NodeState, entries: Entries, unconfirmed: Unconfirmed) -> None:
        self._state = state
        self._entries = entries
        self._unconfirmed = unconfirmed
        # By key: a large collection as it was last sent. It shares most pages with the one now.
        self.bases: dict[bytes, _Base] = {}
        self._taken = 0

    def note_base(self, key: bytes, old: Collection) -> None:
        """A large collection is about to be replaced."""
        if key not in self.bases and self._unconfirmed.backlog_for(key):
            stub = self._entries.store.peek(key)
            assert stub is not None, "a large collection has no stub"
            self.bases[key] = _Base(old, stub.version)

    def pack_changed(
        self,
        changes: pb.Changes,
        keys: Sequence[bytes],
        stream: "Stream",
        lacking: Keys[bytes],
        now: float,
    ) -> int:
        """Pack the first of these keys, and say how many there was room for."""
        plain: dict[bytes, Entry] = {}
        found = self._find(keys, stream, now)
        for key, entry in found.items():
            base = self.bases.pop(key, None) if self.bases else None
            if entry is None:
                changes.removed.append(key)
            elif STUB <= entry.kind < POINTER:
                # With no base only its expiry has changed, or else the replica will say so.
                base = base or _Base(self._entries.large.by_key[key], entry.version)
                self._pack_patch(changes, key, entry, None if key in lacking else base, now)
            else:
                plain[key] = entry
        if plain:
            pack_entries(changes.written, plain, now)
        return self._taken

    def pack_filled(
        self, changes: pb.Changes, keys: Sequence[bytes], stream: "Stream", now: float
    ) -> int:
        """As `pack_changed`, for a replica that has nothing under these keys."""
        plain: dict[bytes, Entry] = {}
        for key, entry in self._find(keys, stream, now).items():
            if entry and entry.is_stub:
                self._pack_patch(changes, key, entry, None, now)
            elif entry:
                plain[key] = entry
        if plain:
            pack_entries(changes.filled, plain, now)
            changes.filled.warmths = self._entries.store.warmths(list(plain))
        return self._taken

    def pack_warmths(self, changes: pb.Changes, keys: Sequence[bytes]) -> None:
        changes.warmed.keys.extend(keys)
        changes.warmed.warmths = self._entries.store.warmths(keys)

    def _find(
        self, keys: Sequence[bytes], stream: "Stream", now: float
    ) -> dict[bytes, Entry | None]:
        """The entries of as many keys as fit a message. `_taken` says how many that is."""
        since, by_cell, find = self._state.since, self._unconfirmed.by_cell, self._entries.find
        found: dict[bytes, Entry | None] = {}
        room, largest, self._taken = BATCH_BYTES, stream.replica.max_value, 0
        for key, cell in zip(keys, self._state.cells_of(keys), strict=True):
            if room < 0:
                break
            self._taken += 1
            # A cell can leave this stream and come back. Meanwhile its replica hears of no change,
            # so it must get no entry either.
            if by_cell[cell] is not stream or not since[cell]:
                continue
            entry, size = find(key, since[cell], now, is_use=False), 0
            if entry:
                is_large = STUB <= entry.kind < POINTER
                size = self._entries.large.by_key[key].tree.size if is_large else len(entry.payload)
            found[key] = entry if size <= largest else None
            room -= len(key) + size
        return found

    def _pack_patch(
        self, changes: pb.Changes, key: bytes, stub: Entry, base: _Base | None, now: float
    ) -> None:
        large = self._entries.large.by_key[key]
        patch = changes.patches.add(key=key, version=stub.version, ttl=stub.expires - now)
        patch.collection = pb.Collection.ValueType(large.type)
        if base and base.collection.type != large.type:
            base = None
        patch.base = base.version if base else 0
        for tree, start, stop, rows in splices_between(base.collection if base else None, large):
            patch.splices.add(tree=tree, start=start, stop=stop, rows=rows)
