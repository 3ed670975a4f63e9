"""A replica's side: taking the changes of other homes, and handing them off when one has gone."""

import math
from collections.abc import Iterator

from rjcache._core.cluster.ring import Ring
from rjcache._core.keys import is_well_formed
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import Encoding
from rjcache_node.core.collections.patches import patched
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.replication.entries import ReplicaEntries
from rjcache_node.core.state.calls import Call, Handlers
from rjcache_node.core.state.chores import start_chore
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.settings import Limits
from rjcache_node.core.store.entry import POINTER, POINTER_SIZE, STUB

_COLLECTIONS = frozenset(filter(None, pb.Collection.values()))
_KINDS = frozenset({*Encoding.values(), *_COLLECTIONS, POINTER})


class _Malformed(Exception):
    pass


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
        self._tenure = 0
        # By incarnation: the sequence number of each home's last message.
        self._sequences: dict[int, int] = {}
        # The homes that it may have entries of. Deleting a prefix takes a walk of the whole store.
        self._sources: set[int] = set()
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
        self._own.store.resize(self._limits.max_memory // (2 if ring.has_replicas else 1))
        if continuous:
            self._donor.inherit(ring, self.entries, self.entries.since, now)
        else:
            self._begin_tenure()
        self.entries.follow(ring, continuous=continuous)
        self._sequences = {
            home: last for home, last in self._sequences.items() if home in ring.by_incarnation
        }
        self._sources &= ring.by_incarnation.keys()

    def _begin_tenure(self) -> None:
        self._tenure = self._runtime.random_id()

    def _take(self, call: Call) -> pb.Reply:
        request, entries, changes = call.request, self.entries, call.request.changes
        if obstacle := self._why_not(request):
            return pb.Reply(id=request.id, status=pb.STATUS_NOT_READY, error=obstacle)
        reply = pb.Reply(id=request.id)
        receipt = reply.receipt
        receipt.time, receipt.tenure = call.now, self._tenure
        if entries is None:
            return reply
        self._sequences[changes.home] = changes.sequence
        try:
            self._apply(entries, changes, receipt, call.now)
        except _Malformed as error:
            return call.refuse(pb.STATUS_INVALID, str(error))
        if entries.has_moved_keys or entries.given_since or self._own.store.is_shrinking:
            receipt.is_making_room = True
        return reply

    def _why_not(self, request: pb.Request) -> str:
        """Why a message cannot be taken, or ""."""
        state, changes = self._state, request.changes
        # With an older ring, the home may have been replaced. Otherwise:
        # 1. A ring gives a cell to its replica, which hands the cell's entries off.
        # 2. The old home has not heard. It gets a receipt for a write, and acknowledges it.
        # 3. The new home serves the value before.
        ring_id = request.cluster, request.epoch, request.nonce
        if state.ring is None or state.ring.id != ring_id or state.stranded:
            return "it has another ring"
        if changes.sequence <= self._sequences.get(changes.home, 0):
            return "a later message has overtaken this one"
        if self.entries and self.entries.deleted.is_full and changes.prefixes:
            return "it is still purging many deleted prefixes"
        return ""

    def _apply(
        self, entries: ReplicaEntries, changes: pb.Changes, receipt: pb.Receipt, now: float
    ) -> None:
        home, time = changes.home, changes.time
        if not math.isfinite(time):
            raise _Malformed("the time must be a finite number")
        if home in self._sources:
            for prefix in changes.prefixes:
                entries.clear_of(home, prefix)
        elif changes.HasField("written") or changes.HasField("filled") or changes.patches:
            self._sources.add(home)
        for key in changes.removed:
            if self._keeps(entries, home, key):
                entries.store.remove(key)
        for key, kind, value, version, ttl in _rows_in(changes.written):
            if self._keeps(entries, home, key):
                entries.save(key, kind, value, version, time + ttl, now)
        if changes.HasField("filled"):
            self._fill(entries, changes, now)
        for patch in changes.patches:
            if self._keeps(entries, home, patch.key) and not _patch(entries, patch, time, now):
                entries.store.remove(patch.key)
                receipt.lacking.append(patch.key)
        if changes.HasField("warmed"):
            keys, warmths = changes.warmed.keys[:], changes.warmed.warmths
            entries.store.set_warmths(dict(zip(keys, warmths, strict=False)))

    def _fill(self, entries: ReplicaEntries, changes: pb.Changes, now: float) -> None:
        home, time, filled = changes.home, changes.time, changes.filled
        if len(filled.warmths) != len(filled.keys):
            raise _Malformed("each entry that fills a replica needs a warmth")
        arrivals = {
            key: (key, kind, value, version, time + ttl, warmth)
            for (key, kind, value, version, ttl), warmth in zip(
                _rows_in(filled), filled.warmths, strict=True
            )
            if self._keeps(entries, home, key)
        }
        entries.adopt(arrivals.values(), now)

    def _keeps(self, entries: ReplicaEntries, home: int, key: bytes) -> bool:
        """Until a ring's barrier has passed, a home still sends cells that have gone elsewhere."""
        if not is_well_formed(key):
            raise _Malformed("a key is malformed")
        return entries.is_kept_for(home, key)


def _rows_in(columns: pb.Entries) -> Iterator[tuple[bytes, int, bytes, int, float]]:
    keys, kinds = columns.keys[:], columns.encodings
    values, versions, ttls = columns.values[:], columns.versions[:], columns.ttls[:]
    if not len(keys) == len(kinds) == len(values) == len(versions) == len(ttls):
        raise _Malformed("the columns of the entries differ in length")
    if not _KINDS.issuperset(kinds):
        raise _Malformed("an encoding is unknown to this release")
    if POINTER in kinds and any(
        kind == POINTER and len(value) != POINTER_SIZE
        for kind, value in zip(kinds, values, strict=True)
    ):
        raise _Malformed("a pointer is malformed")
    if any(map(math.isnan, ttls)):
        raise _Malformed("a TTL cannot be NaN")
    return zip(keys, kinds, values, versions, ttls, strict=True)


def _patch(entries: ReplicaEntries, patch: pb.Patch, time: float, now: float) -> bool:
    """False if its base is not here."""
    key, kind, base = patch.key, patch.collection | STUB, None
    if patch.collection not in _COLLECTIONS:
        raise _Malformed("a collection is unknown to this release")
    if patch.base:
        stub = entries.find_kept(key, now)
        if stub is None or (stub.kind, stub.version) != (kind, patch.base):
            return False
        base = entries.large.by_key[key]
    splices = [(each.tree, each.start, each.stop, each.rows) for each in patch.splices]
    try:
        large = patched(patch.collection, base, splices)
    except (IndexError, OverflowError):
        raise _Malformed("a patch does not fit its collection") from None
    expires = time + patch.ttl
    payload = entries.large.keep(key, large) if now < expires else b""
    entries.save(key, kind, payload, patch.version, expires, now)
    return True
