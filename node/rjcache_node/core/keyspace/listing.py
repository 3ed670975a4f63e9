"""This node's part of a scan: its own keys under a prefix, in a range of buckets."""

from itertools import accumulate

from rjcache._core.cluster.buckets import BUCKETS, below, bucket_of
from rjcache._core.limits import BATCH_BYTES, MAX_BATCH_KEYS
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.keyspace.everywhere import for_every_member
from rjcache_node.core.state.calls import Call, Handlers, Response
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.entry import POINTER, collection_in
from rjcache_node.core.store.store import Stamp, under

# Seconds for which one request may keep the others waiting, when few keys match.
_LONGEST_STEP = 0.003
# Seconds between looks at how far the hand-offs have got.
_SWEEP_POLL = 0.02


class Listing:
    def __init__(
        self, clock: Clock, state: NodeState, entries: Entries, recipient: Recipient
    ) -> None:
        self._clock = clock
        self._state = state
        self._entries = entries
        self._recipient = recipient
        self.handlers: Handlers = {pb.OP_LIST: for_every_member(state, self._list)}

    def _list(self, call: Call, prefix: bytes) -> Response:
        start = call.request.cursor
        if not start < call.request.until <= BUCKETS:
            return call.refuse(pb.STATUS_INVALID, f"buckets must run upward, within {BUCKETS}")
        # List only the buckets that every hand-off has fetched. Keys in later ones may still be at
        # a donor, which does not know which of them have since been deleted here.
        end = min(call.request.until, self._recipient.swept())
        if end <= start:
            return self._wait_for_the_sweep(call)
        keys: list[bytes] = []
        only = call.request.only if call.request.HasField("only") else None
        cutoff, reached, size = under(prefix, call.now), start, 0
        while reached < end and len(keys) < MAX_BATCH_KEYS and size < BATCH_BYTES:
            found, following = self._entries.store.scan(reached, cutoff)
            present = self._present(found, only)
            keys += present
            size += sum(map(len, present))
            reached = following or BUCKETS
            if self._clock.now() - call.now > _LONGEST_STEP:
                break
        reply = call.answer()
        reply.cursor = min(reached, end, _end_of_a_message(keys) if size > BATCH_BYTES else end)
        reply.is_filtered = only is not None
        reply.keys.extend(keys if reply.cursor == reached else below(reply.cursor, keys))
        return reply

    def _present(self, found: list[Stamp], only: int | None) -> list[bytes]:
        since, counts = self._state.since, self._entries.counts
        cells = self._state.cells_of([stamp[0] for stamp in found])
        return [
            key
            for (key, epoch, generation, _, kind), cell in zip(found, cells, strict=True)
            if since[cell]
            and counts(key, epoch, generation, since[cell])
            and (only is None or collection_in(kind) == only)
            and not (kind == POINTER and self._has_lost_its_holder(key))
        ]

    def _has_lost_its_holder(self, key: bytes) -> bool:
        pointer = self._entries.pointer_at(key)
        return pointer is not None and not self._state.member(pointer.holder)

    async def _wait_for_the_sweep(self, call: Call) -> pb.Reply:
        """Wait for a hand-off to progress, then answer with no keys, so the caller asks again."""
        before, deadline = (self._recipient.steps, self._recipient.swept()), call.deadline
        while (self._recipient.steps, self._recipient.swept()) == before:
            if self._clock.now() >= deadline:
                return call.refuse(pb.STATUS_NOT_READY, "it is waiting for a donor's keys")
            await self._clock.sleep(_SWEEP_POLL)
        reply = call.answer()
        reply.cursor = call.request.cursor
        return reply


def _end_of_a_message(keys: list[bytes]) -> int:
    """The bucket after the one in which the keys, taken by bucket, outgrow one message."""
    ordered = sorted(keys, key=bucket_of)
    sizes = zip(ordered, accumulate(map(len, ordered)), strict=True)
    return bucket_of(next(key for key, size in sizes if size > BATCH_BYTES)) + 1
