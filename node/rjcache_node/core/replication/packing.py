# cython: annotation_typing=False
"""Making a home's entries into a message for a replica. This is compiled if it can be."""

from typing import Any, NamedTuple

from rjcache._core import limits
from rjcache._core.routing.plain_messages import VALUE_FIELDS
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.patches import splices_between
from rjcache_node.core.replication import wire
from rjcache_node.core.replication.unconfirmed import Backlog, Unconfirmed
from rjcache_node.core.state.columns import pack_entries
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store import entry as entry_kinds
from rjcache_node.core.store.entry import Entry

# The header makes C variables of these.
_BATCH_BYTES, _STUB, _POINTER = limits.BATCH_BYTES, entry_kinds.STUB, entry_kinds.POINTER
_REMOVED, _ROW_SIZE, _pack_row = wire.REMOVED, wire.ROW.size, wire.ROW.pack


class _Base(NamedTuple):
    collection: Collection
    version: int


class Packer:
    """Call `begin`, then any of the methods that add, and then `finish`."""

    def __init__(self, state: NodeState, entries: Entries, unconfirmed: Unconfirmed) -> None:
        self._state = state
        self._entries = entries
        self._peek, self._large = entries.store.peek, entries.large.by_key
        self._unconfirmed = unconfirmed
        # By key: a large collection as it was last sent. It shares most pages with the one now.
        self.bases: dict[bytes, _Base] = {}

    def note_base(self, key: bytes, old: Collection) -> None:
        """A large collection is about to be replaced."""
        if key not in self.bases and self._unconfirmed.backlog_for(key) is not None:
            stub = self._peek(key)
            assert stub is not None, "a large collection has no stub"
            self.bases[key] = _Base(old, stub.version)

    def begin(self, backlog: Backlog, max_value: int, now: float) -> None:
        """For the replica that has this backlog, and takes values up to this size."""
        self._backlog, self._max_value, self._now = backlog, max_value, now
        self._since, self._room = self._state.since, _BATCH_BYTES
        # The first three are places for the request's header, its value's and the head.
        self._parts, self._size = [b"", b"", b""], 0
        self._changes: Any = None

    def finish(self, header: bytes, head: bytes) -> bytes:
        parts, changes, self._parts, self._changes = self._parts, self._changes, [], None
        parts[0], parts[1], parts[2] = header, VALUE_FIELDS[len(head) + self._size], head
        if changes is not None:
            parts.append(pb.Request(changes=changes).SerializeToString())
        return b"".join(parts)

    def changes(self) -> pb.Changes:
        """The fields that few messages have."""
        if self._changes is None:
            self._changes = pb.Changes()
        changes: pb.Changes = self._changes
        return changes

    def add_changed(self, keys: list[bytes], start: int, stop: int, lacking: set[bytes]) -> int:
        """Add the keys from `start` on, and say where the message became full."""
        while start < stop and self._room >= 0:
            key, start = keys[start], start + 1
            base = self.bases.pop(key, None) if self.bases else None
            since = self._since_for(key)
            if not since:
                continue
            entry = self._find(key, since)
            if entry is None:
                self._add_row(key, _REMOVED, b"", 0, 0)
            elif _is_stub(entry):
                # With no base only its expiry has changed, or else the replica will say so.
                base = base or _Base(self._large[key], entry.version)
                self._add_patch(key, entry, None if key in lacking else base)
            else:
                kind, _, _, version, expires, payload = entry
                self._add_row(key, kind, payload, version, expires - self._now)
        return start

    def add_filled(self, keys: list[bytes], stop: int) -> int:
        """As `add_changed`, for a replica that has nothing under these keys."""
        plain: dict[bytes, Entry] = {}
        # Or changes that fill every message would put the fill off for ever.
        at, self._room = 0, max(self._room, _BATCH_BYTES // 4)
        while at < stop and self._room >= 0:
            key, at = keys[at], at + 1
            since = self._since_for(key)
            entry = self._find(key, since) if since else None
            if entry is not None and _is_stub(entry):
                self._add_patch(key, entry, None)
            elif entry is not None:
                plain[key] = entry
                self._room -= len(key) + len(entry[-1])
        if plain:
            pack_entries(self.changes().filled, plain, self._now)
            self.changes().filled.warmths = self._entries.store.warmths(list(plain))
        return at

    def add_warmths(self, keys: list[bytes]) -> None:
        self.changes().warmed.keys.extend(keys)
        self.changes().warmed.warmths = self._entries.store.warmths(keys)

    def _since_for(self, key: bytes) -> int:
        """As `NodeState.since`, but 0 if the key's changes now go to another replica.

        Its cell may yet come back to this one, which must then find no entry that has missed them.
        """
        cell = self._unconfirmed.cell_of(key)
        is_ours = self._unconfirmed.by_cell[cell] is self._backlog and cell < len(self._since)
        return self._since[cell] if is_ours else 0

    def _find(self, key: bytes, since: int) -> Entry | None:
        """None for one that is too large for the replica, too."""
        entry = self._peek(key)
        if entry is None:
            return None
        _, epoch, generation, _, expires, payload = entry
        # Most entries are too new for `counts` to doubt them.
        is_new = epoch >= since and generation >= self._entries.surely_uncleared
        if expires <= self._now or not (
            is_new or self._entries.counts(key, epoch, generation, since)
        ):
            return None
        size = self._large[key].tree.size if _is_stub(entry) else len(payload)
        return entry if size <= self._max_value else None

    def _add_row(self, key: bytes, kind: int, payload: bytes, version: int, ttl: float) -> None:
        self._parts.append(_pack_row(version, ttl, len(payload), len(key), kind))
        self._parts.append(key)
        self._parts.append(payload)
        size = _ROW_SIZE + len(key) + len(payload)
        self._size += size
        self._room -= size

    def _add_patch(self, key: bytes, stub: Entry, base: _Base | None) -> None:
        large = self._large[key]
        if base is not None and base.collection.type != large.type:
            base = None
        patch = self.changes().patches.add(key=key, version=stub.version)
        patch.collection, patch.ttl = pb.Collection.ValueType(large.type), stub.expires - self._now
        patch.base = base.version if base else 0
        self._room -= len(key)
        for tree, start, stop, rows in splices_between(base.collection if base else None, large):
            patch.splices.add(tree=tree, start=start, stop=stop, rows=rows)
            self._room -= len(rows)


def _is_stub(entry: Entry) -> bool:
    kind = entry[0]
    return _STUB <= kind < _POINTER
