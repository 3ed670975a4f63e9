"""Rule 5, the giving side: keeping the cells that this node lost until they have been fetched."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rjcache._core.cluster.buckets import BUCKETS
from rjcache._core.cluster.ring import Ring
from rjcache._core.limits import BATCH_BYTES
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections.packing import part_from, row_count
from rjcache_node.core.state.calls import Call, Handlers
from rjcache_node.core.state.columns import pack_entries
from rjcache_node.core.state.entries import Entries, is_copy_key
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.timing import time_left
from rjcache_node.core.store.entry import POINTER, STUB, collection_in
from rjcache_node.core.store.store import Cutoff, in_cells

# Lease TTLs for which a silent recipient's cells are kept: two for the slowest barrier, and one for
# the recipient to give up.
_PATIENCE = 3


@dataclass
class _Outgoing:
    """The cells lost to one recipient at one epoch."""

    # The node's own, or those that it kept as the cells' replica.
    entries: Entries
    last_asked: float
    # By cell: the epoch at which this node had got it.
    cells: dict[int, int] = field(default_factory=dict)
    # Picks the entries in those cells.
    cutoff: Cutoff | None = None


class Donor:
    def __init__(self, state: NodeState, entries: Entries) -> None:
        self._state = state
        self._entries = entries
        # All those that it has given cells from.
        self._sources = {entries: None}
        # By the recipient's incarnation and the epoch at which it gained the cells.
        self._outgoing: dict[tuple[int, int], _Outgoing] = {}
        self.handlers: Handlers = {
            pb.OP_FETCH: self._fetch,
            pb.OP_SCAN: self._scan,
            pb.OP_END_HAND_OFF: self._end_hand_off,
        }

    @property
    def is_busy(self) -> bool:
        return bool(self._outgoing)

    def follow(self, ring: Ring, had: Sequence[int] | None, now: float) -> None:
        """Note the cells that a new ring takes from this node, to keep until they are fetched.

        `had` is `NodeState.since` under the ring before, or None if the node dropped its entries.
        """
        if had is None:
            self._outgoing.clear()
        else:
            self._give(ring, self._entries, had, now)
        self._end(
            [outgoing for outgoing in self._outgoing if outgoing[0] not in ring.by_incarnation]
        )

    def inherit(self, ring: Ring, kept: Entries, had: Sequence[int], now: float) -> None:
        """As `follow`, for the cells that this node takes over as their replica.

        It hands them off to itself, from the entries that it kept for their old home.
        """
        self._sources[kept] = None
        self._give(ring, kept, had, now)
        self._end(())

    def _give(self, ring: Ring, entries: Entries, had: Sequence[int], now: float) -> None:
        me, is_inherited = self._state.in_ring, entries is not self._entries
        for cell, donor in enumerate(ring.donors):
            if donor is me and (ring.owners[cell] is me) == is_inherited:
                assert had[cell], "it is the donor of a cell that it did not have"
                recipient = (ring.owners[cell].incarnation, ring.id.epoch)
                if recipient not in self._outgoing:
                    self._outgoing[recipient] = _Outgoing(entries, now)
                self._outgoing[recipient].cells[cell] = had[cell]

    def give_up_on_silent(self, ring: Ring, now: float) -> None:
        longest = _PATIENCE * ring.lease_ttl
        # While etcd is away a recipient waits at the barrier, and cannot ask.
        if not self._state.session.is_steady_for(longest):
            return
        if silent := [
            key for key, outgoing in self._outgoing.items() if now - outgoing.last_asked > longest
        ]:
            self._end(silent)

    def _fetch(self, call: Call) -> pb.Reply:
        if not self._may_give(call):
            return call.refuse_as_fenced()
        outgoing = self._outgoing_for(call) or _Outgoing(self._entries, call.now)
        return call.answer_each(lambda at: self._find(call.keys[at], outgoing, call))

    def _find(self, key: bytes, outgoing: _Outgoing, call: Call) -> pb.Result:
        entries, since, now = outgoing.entries, outgoing.cells.get(call.ring.cell_of(key)), call.now
        entry = entries.find(key, since, now, is_use=False) if since else None
        if entry is None or not _is_taken(entry.kind, call.request):
            return pb.Result(outcome=pb.OUTCOME_MISS)
        result = pb.Result(version=entry.version, ttl=time_left(entry.expires, now))
        (result.warmth,) = entries.store.warmths((key,))
        if entry.kind == POINTER:
            result.holder, result.token = entry.pointer
        elif entry.is_stub:
            large = entries.large.by_key[key]
            result.collection, result.rows = collection_in(entry.kind), row_count(large)
            result.value = part_from(large, call.request.cursor)
        elif collection := collection_in(entry.kind):
            result.collection, result.value = collection, entry.payload
        else:
            result.value, result.encoding = entry.payload, entry.encoding
        return result

    def _scan(self, call: Call) -> pb.Reply:
        """List the recipient's next keys. If asked, send the values that fit, to spare a fetch."""
        request, ring, now, reply = call.request, call.ring, call.now, call.answer()
        if request.cursor >= BUCKETS:
            return call.refuse(pb.STATUS_INVALID, "the cursor is not one that a reply gave")
        if not self._may_give(call):
            return call.refuse_as_fenced()
        if (outgoing := self._outgoing_for(call)) is None:
            return reply
        if outgoing.cutoff is None:
            outgoing.cutoff = in_cells(outgoing.cells, ring.cells)
        store, find = outgoing.entries.store, outgoing.entries.find
        found, reply.cursor = store.scan(request.cursor, outgoing.cutoff)
        cells = self._state.cells_of([stamp[0] for stamp in found])
        room, listed, sent = BATCH_BYTES if request.with_values else -1, [], {}
        for (key, _, _, size, kind), cell in zip(found, cells, strict=True):
            if is_copy_key(key) or not _is_taken(kind, request):
                continue
            # The payloads of pointers and stubs mean nothing by themselves.
            if size > room or kind >= STUB:
                listed.append(key)
            elif entry := find(key, outgoing.cells[cell], now, is_use=False):
                sent[key] = entry
                room -= size
        reply.keys.extend(listed)
        if sent:
            pack_entries(reply.entries, sent, now)
            reply.entries.warmths = store.warmths(list(sent))
        return reply

    def _end_hand_off(self, call: Call) -> pb.Reply:
        self._end([(call.request.recipient, call.request.since)])
        self._state.on_progress()
        return call.answer()

    def _may_give(self, call: Call) -> bool:
        """False if the cells were lost while this node was fenced, until the fence opens again.

        Otherwise:

        1. This node is fenced. Its ring is replaced unknown to it, and its keys are rewritten.
        2. etcd is restored to the old ring, and the next ring gives its cells to a newcomer.
        3. The newcomer fetches the old entries, and serves them.
        """
        return min(call.request.since, self._state.epoch) <= self._state.confirmed_epoch

    def _outgoing_for(self, call: Call) -> _Outgoing | None:
        if outgoing := self._outgoing.get((call.request.recipient, call.request.since)):
            outgoing.last_asked = call.now
        return outgoing

    def _end(self, finished: Sequence[tuple[int, int]]) -> None:
        ended = [self._outgoing.pop(key) for key in finished if key in self._outgoing]
        for entries in self._sources:
            entries.given_since = {
                cell: since
                for outgoing in self._outgoing.values()
                if outgoing.entries is entries
                for cell, since in outgoing.cells.items()
            }
        for outgoing in ended:
            outgoing.entries.purge_moved_keys()


def _is_taken(kind: int, request: pb.Request) -> bool:
    """An older recipient would store a collection's bytes, and serve them as a value."""
    return request.takes_collections or not collection_in(kind)
