"""Gets, puts and runs in the usual case, from a request's bytes to its reply's. This is compiled.

The usual case is a caller whose view is current, an open fence, and keys in cells that are this
node's and are not moving. At the first sign of anything else, the whole request is left untouched
for the general path.

To know the usual case, it checks rules 2 to 4, deleted prefixes and replicas by itself, and it
grants near copies. A change to any of those must be made here too. A fuzzer compares the paths.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import cython
from cython import bint, double, size_t, uchar, uint, ulonglong
from cython.cimports.rjcache_node.core.fast_path.compiled import CachedState
from cython.cimports.rjcache_node.core.fast_path.held import HeldReply
from cython.cimports.rjcache_node.core.fast_path.plain_messages import (
    Request,
    Span,
    found_reply,
    parse,
    stored_reply,
)
from cython.cimports.rjcache_node.core.lending.near_records import NearClient
from cython.cimports.rjcache_node.core.state.versions import Versions
from cython.cimports.rjcache_node.core.store.packed.hashing import home_cell
from cython.cimports.rjcache_node.core.store.packed.index import Key
from cython.cimports.rjcache_node.core.store.packed.packed_store import PackedStore, is_under_any
from cython.cimports.rjcache_node.core.store.packed.records import (
    Bytes,
    Header,
    Record,
    note_use,
    payload_of,
)

from rjcache._core import limits
from rjcache._core.routing import plain_messages
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES, ENCODING_INTEGER
from rjcache_node.core import validation
from rjcache_node.core.fast_path.interface import HELD, LARGE_READ, Declined, OnLarge, SendLater
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.lending.lender import LARGEST_LENT
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.entry import FIRST_COLLECTION

_GET = cython.declare(uint, pb.OP_GET_PLAIN)
_GET_NEAR = cython.declare(uint, pb.OP_GET_NEAR)
_PUT = cython.declare(uint, pb.OP_PUT_PLAIN)
_RUN = cython.declare(uint, pb.OP_RUN)
_READ_RUN = cython.declare(uint, pb.OP_READ_RUN)
_REPLICATE = cython.declare(uint, pb.OP_REPLICATE)
_FIRST_COLLECTION = cython.declare(uchar, FIRST_COLLECTION)
_INTEGER = cython.declare(uchar, ENCODING_INTEGER)
_DECLINED = cython.declare(object, Declined.DECLINED)
_LAST_ENCODING = cython.declare(uchar, validation.LAST_ENCODING)
_MAX_KEY = cython.declare(size_t, limits.MAX_KEY)
_MAX_NAMESPACE = cython.declare(size_t, limits.MAX_NAMESPACE)
_BATCH_BYTES = cython.declare(size_t, limits.BATCH_BYTES)
_LARGE_READ = cython.declare(size_t, LARGE_READ)
_LARGEST_LENT = cython.declare(size_t, LARGEST_LENT)
_LONGEST_VALUE = cython.declare(size_t, plain_messages.LONGEST_VALUE)

# Bytes. With more in held replies, writes take the general path, where each caller has a limit.
_MOST_HELD = cython.declare(cython.Py_ssize_t, 4 * 2**20)


@cython.final
@cython.cclass
class CompiledFastPath:
    if TYPE_CHECKING:
        _request: Request
        _store: PackedStore

    def __init__(
        self,
        now: Callable[[], float],
        state: NodeState,
        entries: Entries,
        recipient: Recipient,
        copies: RemoteCopies,
        versions: Versions,
    ) -> None:
        self._now = now
        self._state = state
        self._entries = entries
        self._store = entries.store
        self._recipient = recipient
        self._lender = copies.lender
        self._near_clients = copies.near.clients.by_id
        self._near_records = copies.near.records
        self._unconfirmed = copies.unconfirmed
        self._is_holding = False
        self._versions = versions
        self._incarnation = state.me.incarnation
        self._max_value = state.me.max_value
        self._keys_before_sample = 0
        self.requests = self.hits = self.misses = 0
        # `RunRequests.reply`, which has to be made after this.
        self.on_runs: Callable[[bool, float, bool], bytes] = cast(Any, None)
        # Likewise `UsualChanges.reply`.
        self.on_changes: Callable[[float, bool], bytes | None] = cast(Any, None)
        self._knows_state = False
        for part in (state, state.fence, entries, entries.fills, recipient, copies.lender):
            part.watch(self._forget_state)

    def answer(
        self, message: bytes, on_large: OnLarge = None, send_later: SendLater = None
    ) -> bytes | None:
        """The encoded reply, `HELD`, or None for the general path."""
        span: Span = Span(data=message, size=len(message))
        return self.reply_to(span, self._now(), False, on_large, send_later)

    @cython.cfunc
    def reply_to(
        self, message: Span, now: double, framed: bint, on_large: OnLarge, send_later: SendLater
    ) -> bytes | None:
        request = cython.address(self._request)
        if not parse(message, request):
            return None
        if request.op == _REPLICATE and not request.key_count:
            is_usual: bint = self._is_serving(now) and self._has_current_ring()
            return self.on_changes(now, framed) if is_usual else None
        if not request.key_count or request.op not in (_GET, _PUT, _GET_NEAR, _RUN, _READ_RUN):
            return None
        if not (self._is_serving(now) and self._has_current_view() and self._are_at_home()):
            return None
        if self._unconfirmed.is_on and request.op in (_PUT, _RUN):
            return self._reply_later(now, send_later)
        if request.op in (_RUN, _READ_RUN):
            return self._reply_to_runs(now, framed)
        if request.op == _PUT:
            return self._reply_to_put(now, framed)
        if not self._find_all(now, on_large):
            return None
        lease: double = 0
        if request.op == _GET_NEAR:
            lease = self._grant(now)
            if not lease:
                return None
        self._use_all(now)
        reply: bytes = found_reply(request, lease, framed)
        return reply

    @cython.cfunc
    def _reply_to_runs(self, now: double, framed: bint) -> bytes | None:
        if self._request.value_count != self._request.key_count:
            return None
        return self.on_runs(self._request.op == _RUN, now, framed)

    @cython.cfunc
    def _reply_to_put(self, now: double, framed: bint) -> bytes | None:
        if not self._may_store(now):
            return None
        # Build the reply first, so that a lack of memory for it leaves nothing stored.
        reply: bytes = stored_reply(cython.address(self._request), framed)
        self._store_all(now)
        return reply

    @cython.cfunc
    def _reply_later(self, now: double, send_later: SendLater) -> bytes | None:
        """Apply the writes, and hold their reply until the replicas have them too."""
        request, unconfirmed = cython.address(self._request), self._unconfirmed
        if send_later is None or not request.takes_doubt or unconfirmed.held_bytes > _MOST_HELD:
            return None
        keys = [self._key_at(at) for at in range(request.key_count)]
        self._is_holding = True
        try:
            if request.op == _PUT:
                reply = self._reply_to_put(now, False)
            else:
                reply = self._reply_to_runs(now, False)
        finally:
            self._is_holding = False
        if reply is None:
            return None
        held: HeldReply = HeldReply(unconfirmed, reply, send_later)
        held.hold_for(keys)
        return HELD

    @cython.cfunc
    def _replica_allows_write(self, at: size_t) -> bint:
        return self._is_holding and not self._unconfirmed.refuses_writes(self._cell_of(at))

    @cython.cfunc
    def _replica_allows_read(self, at: size_t, record: Record, now: double) -> bint:
        """Whether the key's replica cannot contradict what the record, or the lack of one, says."""
        if record != cython.NULL and record.expires <= now:
            return False
        if self._is_holding or self._unconfirmed.is_empty():
            return True
        return self._unconfirmed.awaited_by(self._key_at(at)) is None

    def get(self, key: bytes, now: double, on_large: OnLarge = None) -> bytes | Declined | None:
        """A get by a caller in this process. None is a miss."""
        self._begin_with(Span(data=key, size=len(key)))
        if not (self._is_serving(now) and self._are_at_home() and self._find_all(now, on_large)):
            return _DECLINED  # type: ignore[return-value]
        self._use_all(now)
        record: Record = self._request.items[0].found
        return payload_of(record)[: record.payload_size] if record else None

    def get_with_encoding(
        self, key: bytes, now: double, on_large: OnLarge = None
    ) -> tuple[bytes, int] | Declined | None:
        value = self.get(key, now, on_large)
        return (value, self._request.items[0].found.kind) if isinstance(value, bytes) else value

    def put(
        self,
        key: bytes,
        value: bytes,
        ttl: double,
        now: double,
        encoding: cython.int = ENCODING_BYTES,
    ) -> bool:
        """A put by a caller in this process. False if the general path must do it."""
        if not 0 <= encoding <= _LAST_ENCODING:
            return False
        kind: uchar = encoding
        self._begin_with(Span(data=key, size=len(key)))
        request = cython.address(self._request)
        request.items[0].value = Span(data=value, size=len(value))
        request.encodings = Span(data=cython.address(kind), size=1)
        request.value_count, request.ttl = 1, ttl
        if not (self._is_serving(now) and self._are_at_home() and self._may_store(now)):
            return False
        self._store_all(now)
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def _begin_with(self, key: Span) -> cython.void:
        self._request.key_count = 1
        self._request.items[0].key.data = key.data
        self._request.items[0].key.size = key.size

    @cython.cfunc
    def _end_watch(self, at: size_t) -> cython.void:
        if self._watches:
            self._watches.pop(self._key_at(at), None)

    @cython.cfunc
    def _end_fill(self, at: size_t) -> cython.void:
        if self._fills and self._key_at(at) in self._fills:
            self._entries.fills.cancel(self._key_at(at))

    def _forget_state(self) -> None:
        self._knows_state = False

    @cython.cfunc
    def _read_state(self) -> cython.void:
        """Cache the node's state until it changes. Reading it would cost more than a request."""
        state, entries = self._state, self._entries
        self._cached = CachedState(
            cluster=state.cluster,
            nonce=state.ring.id.nonce if state.ring else 0,
            epoch=state.epoch,
            loads=state.loads.version,
            open_until=state.fence.open_until,
            open_through=state.open_through,
            generation=entries.generation,
            surely_uncleared=entries.surely_uncleared,
            is_crowded=state.loads.crowded,
            is_sampling=self._lender.is_sampling,
        )
        if state.since is not self._since:
            self._read_cells(state.since)
        # References, not copies, so changes in place show here without a new `_read_state`.
        self._moving = self._recipient.by_cell
        self._fills = entries.fills.by_key
        self._watches = entries.watches.by_key
        self._deleted = entries.deleted.outermost
        self._knows_state = True

    @cython.cfunc
    def _read_cells(self, since: list) -> cython.void:  # type: ignore[type-arg]
        """The list is too large for the processor's cache, so most keys need only a bit of this."""
        own = bytearray(len(since) // 8 + 1)
        cell: size_t
        for cell, epoch in enumerate(since):
            own[cell // 8] |= bool(epoch) << cell % 8
        self._since, self._own_cells, self._latest_since = since, bytes(own), max(since)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _cell_of(self, at: size_t) -> size_t:
        cell: size_t = home_cell(self._request.items[at].key.hash, len(self._since))
        return cell

    @cython.cfunc
    @cython.exceptval(check=False)
    def _owns(self, cell: size_t) -> bint:
        own: Bytes = self._own_cells
        is_own: bint = own[cell // 8] >> cell % 8 & 1
        return is_own

    @cython.cfunc
    def _is_from_before(self, record: Record, at: size_t) -> bint:
        """Rule 2: whether the record was stored before this node last got its key's cell."""
        is_older: bint = (
            record.epoch < self._latest_since and record.epoch < self._since[self._cell_of(at)]
        )
        return is_older

    @cython.cfunc
    def _is_serving(self, now: double) -> bint:
        if not self._knows_state:
            self._read_state()
        is_open: bint = now < self._cached.open_until
        return is_open

    @cython.cfunc
    def _has_current_ring(self) -> bint:
        request = cython.address(self._request)
        is_current: bint = (
            request.member == self._incarnation
            and request.cluster == self._cached.cluster
            and request.epoch == self._cached.epoch
        )
        return is_current

    @cython.cfunc
    def _has_current_view(self) -> bint:
        is_current: bint = self._has_current_ring() and self._request.loads == self._cached.loads
        return is_current

    @cython.cfunc
    def _are_at_home(self) -> bint:
        """Whether each key is well formed, and in a cell that is past the barrier and hand-off.

        It hashes each key, up to the first that is not.
        """
        at: size_t
        for at in range(self._request.key_count):
            item = cython.address(self._request.items[at])
            if not is_well_formed(cython.address(item.key)):
                return False
            item.key = self._store.contents.index.key(item.key.data, item.key.size)
            cell: size_t = self._cell_of(at)
            if not self._owns(cell):
                return False
            open_through: uint = self._cached.open_through
            if self._latest_since > open_through and self._since[cell] > open_through:
                return False
            if self._moving and cell in self._moving:
                return False
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def _hash_keys(self) -> cython.void:
        at: size_t
        for at in range(self._request.key_count):
            item = cython.address(self._request.items[at])
            item.key = self._store.contents.index.key(item.key.data, item.key.size)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _prefetch(self) -> cython.void:
        """For hashed keys that will be looked up one by one, so that their cache misses overlap."""
        request = cython.address(self._request)
        at: size_t
        for at in range(request.key_count):
            self._store.contents.index.prefetch_slot(cython.address(request.items[at].key))
        for at in range(request.key_count):
            self._store.contents.index.prefetch_record(cython.address(request.items[at].key))

    @cython.cfunc
    def _any_lent(self, now: double, are_found: bint) -> bint:
        lent, out = self._lender.lent, self._lender.out
        at: size_t
        for at in range(self._request.key_count if lent or out else 0):
            found: Record = self._request.items[at].found if are_found else cython.NULL
            # However hot it is, no borrower gets so large a value.
            is_hit: bint = found != cython.NULL and now < found.expires
            if is_hit and found.payload_size > _LARGEST_LENT:
                continue
            key = self._key_at(at)
            if key in lent or key in out:
                return True
        return False

    @cython.cfunc
    def _has_near_copies(self, at: size_t) -> bint:
        """Whether a near cache may have a copy, which a put or a miss would contradict."""
        by_key = self._near_records.by_key
        return len(by_key) > 0 and self._key_at(at) in by_key

    @cython.cfunc
    def _grant(self, now: double) -> double:
        """Grant near copies of the hits, and return the seconds of the client's new near lease.

        0 leaves the request to the general path: the client is new, or may have recalls to hear.
        """
        request = cython.address(self._request)
        client: NearClient | None = self._near_clients.get(request.client)
        if client is None or client.queued_bytes or self._near_records.ring_searches:
            return 0
        at: size_t
        for at in range(request.key_count):
            item = cython.address(request.items[at])
            item.ttl = 0
            if item.found == cython.NULL or item.found.expires <= now:
                continue
            if self._near_records.grant(self._key_at(at), item.found.payload_size, client):
                item.ttl = item.found.expires - now
        lease: double = client.renew(now, self._cached.open_until)
        return lease

    @cython.cfunc
    def _find_all(self, now: double, on_large: OnLarge) -> bint:
        """Look up each key's record. False if some key needs the general path."""
        request = cython.address(self._request)
        size: size_t = 0
        at: size_t
        for at in range(request.key_count):
            item = cython.address(request.items[at])
            record: Record = self._store.contents.find(cython.address(item.key))
            item.found = record
            if size > _BATCH_BYTES:
                return False
            if self._unconfirmed.is_on and not self._replica_allows_read(at, record, now):
                return False
            if record == cython.NULL or record.expires <= now:
                if self._has_near_copies(at):
                    return False
                continue
            if self._is_from_before(record, at):
                return False
            if record.generation < self._cached.surely_uncleared and is_under_any(
                record, self._deleted
            ):
                return False
            # The general path follows a pointer, and says what a collection is.
            if record.kind >= _FIRST_COLLECTION or record.payload_size > _LONGEST_VALUE:
                return False
            size += record.payload_size
        if self._cached.is_sampling and self._any_lent(now, True):
            return False
        if size > _LARGE_READ and on_large is not None:
            on_large(size)
        return True

    @cython.cfunc
    def _use_all(self, now: double) -> cython.void:
        request = cython.address(self._request)
        at: size_t
        for at in range(request.key_count):
            item = cython.address(request.items[at])
            if item.found:
                note_use(item.found)
            if item.found != cython.NULL and now < item.found.expires:
                self.hits += 1
            else:
                item.found = cython.NULL
                self.misses += 1
        self._count(True)

    @cython.cfunc
    def _may_store(self, now: double) -> bint:
        """Whether every key can be stored. It is all or none, so the general path repeats none."""
        request = cython.address(self._request)
        count: size_t = request.key_count
        if not (now < now + request.ttl and count == request.value_count == request.encodings.size):
            return False
        if self._cached.is_sampling and self._any_lent(now, False):
            return False
        size: size_t = 0
        at: size_t
        for at in range(count):
            value: Span = request.items[at].value
            if value.size > self._max_value or not _is_sound(value, request.encodings.data[at]):
                return False
            if self._has_near_copies(at):
                return False
            if self._unconfirmed.is_on and not self._replica_allows_write(at):
                return False
            size += self._store.contents.charge(request.items[at].key.size, value.size)
        return self._has_room(count, size)

    @cython.cfunc
    def _has_room(self, count: size_t, size: size_t) -> bint:
        """Unless the cluster is crowded, a value that would evict may have to spill."""
        has_room: bint = self._store.fits(count, size) or self._cached.is_crowded
        return has_room

    @cython.cfunc
    def _store_all(self, now: double) -> cython.void:
        request = cython.address(self._request)
        count: size_t = request.key_count
        at: size_t
        for at in range(count):
            kind: uchar = request.encodings.data[at]
            value: Span = request.items[at].value
            self._end_fill(at)
            self._write(at, value, kind, self._versions.take(), now + request.ttl, now)
        self._count(False)

    @cython.cfunc
    def _write(
        self, at: size_t, value: Span, kind: uchar, version: ulonglong, expires: double, now: double
    ) -> cython.void:
        """As `Entries.save`, for one of the request's keys."""
        self._end_watch(at)
        key = cython.address(self._request.items[at].key)
        header = cython.declare(Header)
        header.epoch, header.generation = self._cached.epoch, self._cached.generation
        header.kind, header.version, header.expires = kind, version, expires
        header.key_size, header.payload_size = key.size, value.size
        self._store.write(key, cython.address(header), value.data, now)

    @cython.cfunc
    def _count(self, are_reads: bint) -> cython.void:
        """Count the request's keys, and show the lender a sample, so that it can find hot ones."""
        self.requests += self._request.key_count
        if not self._cached.is_sampling:
            return
        at: size_t = self._keys_before_sample
        while at < self._request.key_count:
            skipped: size_t = self._lender.sample(self._key_at(at), are_reads=are_reads)
            at += 1 + skipped
        self._keys_before_sample = at - self._request.key_count

    @cython.cfunc
    def _key_at(self, at: size_t) -> bytes:
        key = cython.address(self._request.items[at].key)
        copy: bytes = key.data[: key.size]
        return copy


@cython.cfunc
@cython.exceptval(check=False)
def is_well_formed(key: cython.pointer[Key]) -> bint:
    """As `keys.is_well_formed`."""
    if not key.size:
        return False
    namespace: size_t = key.data[0]
    return namespace <= _MAX_NAMESPACE and namespace + 1 < key.size <= namespace + 1 + _MAX_KEY


@cython.cfunc
@cython.inline
def _is_sound(value: Span, encoding: uchar) -> bint:
    if encoding == _INTEGER:
        return validation.is_integer(value.data[: value.size])
    return encoding <= _LAST_ENCODING
