"""A replica's side: taking the changes of other homes, and handing them off when one has gone."""

import math

from rjcache._core.cluster.ring import Ring
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections.patches import patched
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.replication import wire
from rjcache_node.core.replication.entries import ReplicaEntries
from rjcache_node.core.replication.wire import Head, Malformed, Row
from rjcache_node.core.state.calls import Call, Handlers
from rjcache_node.core.state.chores import start_chore
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.settings import Limits
from rjcache_node.core.store.entry import STUB


class Replica:
    def __init__(
        self, runtime: Runtime, state: NodeState, own: Entries, donor: Donor, limits: Limits
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._own = own
        self._donor = donor
        self._limits = limits
        # None until a ring has had replicas.
        self.entries: ReplicaEntries | None = None
        # It changes whenever this node has dropped all that it kept.
        self.tenure = 0
        # Only a new ring can make `is_making_room` true, so the fast path seldom need ask.
        self.may_be_making_room = False
        # By incarnation: the sequence number of each home's last message.
        self.sequences: dict[int, int] = {}
        # The homes that it may have entries of. Deleting a prefix takes a walk of the whole store.
        self.sources: set[int] = set()
        self.hits = 0
        self.handlers: Handlers = {pb.OP_REPLICATE: self._take}

    @property
    def items(self) -> int:
        return self.entries.store.items if self.entries else 0

    @property
    def used_bytes(self) -> int:
        return self.entries.store.used_bytes if self.entries else 0

    @property
    def evictions(self) -> int:
        return self.entries.store.evictions if self.entries else 0

    def follow(self, ring: Ring, now: float, *, continuous: bool) -> None:
        if self.entries is None:
            if not ring.has_replicas:
                return
            self.entries = ReplicaEntries(self._runtime, self._state, self._limits, self._own)
            self.entries.on_emptied = self._begin_tenure
            start_chore(self._runtime, self.entries.keep_tidy)
            continuous = False
        self.may_be_making_room = True
        half = self._limits.memory_for_two_stores // 2
        self._own.store.resize(half if ring.has_replicas else self._limits.max_memory)
        if continuous:
            self._donor.inherit(ring, self.entries, self.entries.since, now)
        else:
            self._begin_tenure()
        self.entries.follow(ring, continuous=continuous)
        self.sequences = {
            home: last for home, last in self.sequences.items() if home in ring.by_incarnation
        }
        self.sources &= ring.by_incarnation.keys()

    def _begin_tenure(self) -> None:
        self.tenure = self._runtime.random_id()

    def is_making_room(self) -> bool:
        """Whether memory that this node is about to free is still in use."""
        entries = self.entries
        has_leftovers = entries is not None and (entries.has_moved_keys or entries.given_since)
        self.may_be_making_room = bool(has_leftovers or self._own.store.is_shrinking)
        return self.may_be_making_room

    def _take(self, call: Call) -> pb.Reply:
        request, entries = call.request, self.entries
        try:
            head, rows = wire.read(request)
            if obstacle := self._why_not(request, head):
                return pb.Reply(id=request.id, status=pb.STATUS_NOT_READY, error=obstacle)
            self.sequences[head.home] = head.sequence
            lacking = self._apply(entries, head, rows, request.changes, call.now) if entries else []
        except Malformed as error:
            return call.refuse(pb.STATUS_INVALID, str(error))
        receipt = wire.RECEIPT.pack(call.now, self.tenure, self.is_making_room())
        return pb.Reply(id=request.id, values=[receipt], keys=lacking)

    def _why_not(self, request: pb.Request, head: Head) -> str:
        """Why a message cannot be taken, or ""."""
        state = self._state
        # With an older ring, the home may have been replaced. Otherwise:
        # 1. A ring gives a cell to its replica, which hands the cell's entries off.
        # 2. The old home has not heard. It gets a receipt for a write, and acknowledges it.
        # 3. The new home serves the value before.
        ring_id = request.cluster, request.epoch, head.nonce
        if state.ring is None or state.ring.id != ring_id or state.stranded:
            return "it has another ring"
        if not head.home or head.sequence <= self.sequences.get(head.home, 0):
            return "a later message has overtaken this one"
        if self.entries and self.entries.deleted.is_full and request.changes.prefixes:
            return "it is still purging many deleted prefixes"
        return ""

    def _apply(
        self, entries: ReplicaEntries, head: Head, rows: list[Row], changes: pb.Changes, now: float
    ) -> list[bytes]:
        """Returns the keys of the patches whose base is not here."""
        home, time, filled = head.home, head.time, wire.rows_in_columns(changes.filled)
        if home in self.sources:
            for prefix in changes.prefixes:
                entries.clear_of(home, prefix)
        elif rows or filled or changes.patches:
            self.sources.add(home)
        for key, kind, payload, version, ttl in rows:
            if entries.is_kept_for(home, key):
                expires = -math.inf if kind == wire.REMOVED else time + ttl
                entries.save(key, kind, payload, version, expires, now)
        arrivals = {
            key: (key, kind, payload, version, time + ttl, warmth)
            for (key, kind, payload, version, ttl), warmth in zip(
                filled, changes.filled.warmths, strict=True
            )
            if entries.is_kept_for(home, key)
        }
        entries.adopt(arrivals.values(), now)
        entries.store.set_warmths(
            dict(zip(changes.warmed.keys, changes.warmed.warmths, strict=False))
        )
        return [
            patch.key
            for patch in changes.patches
            if entries.is_kept_for(home, patch.key) and not _patch(entries, patch, time, now)
        ]


def _patch(entries: ReplicaEntries, patch: pb.Patch, time: float, now: float) -> bool:
    """False if its base is not here. The old entry then stays, in case the home dies meanwhile."""
    key, kind, base = patch.key, patch.collection | STUB, None
    if patch.collection not in wire.COLLECTIONS:
        raise Malformed("a collection is unknown to this release")
    wire.checked(Row(key, patch.collection, b"", patch.version, patch.ttl))
    if patch.base:
        stub = entries.find_kept(key, now)
        if stub is None or (stub.kind, stub.version) != (kind, patch.base):
            return False
        base = entries.large.by_key[key]
    splices = [(each.tree, each.start, each.stop, each.rows) for each in patch.splices]
    try:
        large = patched(patch.collection, base, splices)
    except (IndexError, OverflowError):
        raise Malformed("a patch does not fit its collection") from None
    expires = time + patch.ttl
    payload = entries.large.keep(key, large) if now < expires else b""
    entries.save(key, kind, payload, patch.version, expires, now)
    return True
