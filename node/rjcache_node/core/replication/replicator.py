"""A home's side of replicas: which stream each cell's changes go to, and whether all are whole."""

import math
from collections.abc import Callable, Sequence

from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.runtime import Runtime, Signal
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.replication.filling import Filler
from rjcache_node.core.replication.packing import Packer
from rjcache_node.core.replication.stream import TICK, Shared, Stream
from rjcache_node.core.replication.unconfirmed import Backlog, Hold, Shipment, Unconfirmed
from rjcache_node.core.state.chores import start_chore
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.post import Post

# A replica that is down may cost this share of `max_memory`, or at least so many bytes, in keys.
_SHARE_FOR_KEYS, _LEAST_FOR_KEYS = 1 / 64, 2**20
# Bytes of keys that wait for a replica, above which the removal of expired entries pauses.
_MUCH_BACKLOG = 2**19


class _Waiting(Hold):
    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.has_ended = False

    def end(self) -> None:
        self.has_ended = True
        self.signal.notify()


class Replicator:
    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        entries: Entries,
        recipient: Recipient,
        post: Post,
        count_requests: Callable[[], int],
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._entries = entries
        self._count_requests = count_requests
        self.unconfirmed = changes = Unconfirmed(self._is_present)
        self._filler = Filler(runtime, state, entries, recipient, changes, self._take_news)
        self._packer = packer = Packer(state, entries, changes)
        self._shared = Shared(runtime, state, post, changes, packer, self._take_news, self._refill)
        # By incarnation. One that is down is kept with no cell, to find out when it is back.
        self._streams: dict[int, Stream] = {}
        self._in_use: set[Stream] = set()
        # A ring whose pairings wait for its barrier.
        self._next: Ring | None = None
        self._are_all_paired = self._has_started = self._was_whole = False
        self._most_for_keys = max(entries.store.max_memory * _SHARE_FOR_KEYS, _LEAST_FOR_KEYS)
        # The incarnations that have been down for a lease TTL.
        self.unreachable: list[int] = []
        entries.on_emptied = self._start_all_afresh
        entries.must_pause = self._has_much_backlog

    @property
    def is_whole(self) -> bool:
        """Whether each replica that the ring names has all of its entries, and answers."""
        epoch = self._state.epoch
        are_up = all(not each.is_down and each.epoch == epoch for each in self._in_use)
        return are_up and self._next is None and not self._filler.unfilled

    @property
    def is_replicated(self) -> bool | None:
        """Whether each of this node's cells has a replica that is filled. None with replicas off.

        A replica may still lack an entry that it evicted, or that was over its `max_value`.
        """
        state, ring = self._state, self._state.ring
        if ring is None or not ring.has_replicas:
            return None
        # One that has lost etcd serves on vouches, but would not hear that it is to take over.
        is_member = state.is_serving(self._runtime.now()) and state.session.is_steady_for(0)
        return is_member and self.is_whole and self._are_all_paired and not ring.is_uneven

    @property
    def streams_down(self) -> int:
        return sum(stream.is_down for stream in self._in_use)

    @property
    def unconfirmed_keys(self) -> int:
        return len(self.unconfirmed.by_key)

    @property
    def bytes_sent(self) -> int:
        return self._shared.bytes_sent

    @property
    def writes_in_doubt(self) -> int:
        return self.unconfirmed.writes_in_doubt

    def follow(self, ring: Ring, *, continuous: bool) -> None:
        """The node has taken up a new ring. `continuous` says that it has kept its entries."""
        if not (ring.has_replicas or self._has_started):
            return
        if not self._has_started:
            self._has_started = True
            start_chore(self._runtime, self._keep_ticking)
            start_chore(self._runtime, self._filler.keep_filling)
            start_chore(self._runtime, lambda: self._filler.keep_warming(self._count_requests))
        if not continuous:
            self._end_all(ring)
        elif self._next:
            # A ring is published only after the barrier of the one before has passed.
            self._pair_by(self._next)
        self._next = ring
        self.follow_barrier()
        for stream in self._streams.values():
            stream.wake()

    def follow_barrier(self) -> None:
        """Take up the ring's pairings, if its barrier has passed. If that came sooner:

        1. A ring drops a replica, which has not heard of it yet.
        2. The home goes on without that one, and acknowledges a write.
        3. The old replica answers a read with the value before.
        """
        if self._next and not self._state.at_barrier:
            self._pair_by(self._next)

    def delete_under(self, prefix: bytes) -> list[Shipment]:
        return [
            each.delete_under(prefix) for each in self._streams.values() if each in self._in_use
        ]

    async def confirm(
        self, shipments: Sequence[Shipment | None], deadline: float = math.inf
    ) -> list[int]:
        """Wait for them. Returns the indexes of those that are late, or whose replica is down."""
        hold = _Waiting(self._runtime.signal())
        hold.begin(list(shipments))
        while not hold.has_ended and (wait := deadline - self._runtime.now()) > 0:
            await hold.signal.wait(min(wait, 60))
        return hold.doubts()

    def _pair_by(self, ring: Ring) -> None:
        me, changes = ring.by_incarnation.get(self._state.me.incarnation), self.unconfirmed
        replicas = ring.replicas or [None] * ring.cells
        mine = [cell for cell, home in enumerate(ring.owners) if home is me]
        before, by_cell = changes.by_cell, list[Backlog | None]([None] * ring.cells)
        for cell in mine:
            if replica := replicas[cell]:
                by_cell[cell] = self._stream_to(replica)
        moved = [cell for cell, old in enumerate(before) if old is not by_cell[cell]]
        self._next, self._are_all_paired = None, all(by_cell[cell] for cell in mine)
        self._use(by_cell)
        self._filler.forget(moved)
        self._filler.want(cell for cell in moved if by_cell[cell])
        for incarnation, stream in list(self._streams.items()):
            if stream not in self._in_use:
                stream.release()
                may_pair_again = ring.has_replicas and incarnation in ring.by_incarnation
                if not (stream.is_down and may_pair_again):
                    self._streams.pop(incarnation).end()
        self._note_unreachable()
        self._take_news()

    def _use(self, by_cell: list[Backlog | None]) -> None:
        changes, entries = self.unconfirmed, self._entries
        self._in_use = set(self._streams.values()).intersection(by_cell)
        changes.by_cell, changes.is_on = by_cell, bool(self._in_use)
        entries.store.on_change = changes.note if changes.is_on else None
        entries.large.on_replace = self._packer.note_base if changes.is_on else None
        self._packer.bases.clear()

    def _stream_to(self, replica: Member) -> Stream:
        if replica.incarnation not in self._streams:
            self._streams[replica.incarnation] = self._new_stream(replica)
        return self._streams[replica.incarnation]

    def _new_stream(self, replica: Member) -> Stream:
        stream = Stream(self._shared, replica)
        # The replica may have entries that this node has since dropped.
        stream.delete_under(b"")
        return stream

    def _end_all(self, ring: Ring) -> None:
        """The node has dropped its entries."""
        streams, self._streams = self._streams, {}
        self._filler.forget(range(len(self.unconfirmed.by_cell)))
        self._use([None] * ring.cells)
        self.unconfirmed.by_key.clear()
        self.unconfirmed.clearing.clear()
        for stream in streams.values():
            stream.end()
        self._note_unreachable()

    async def _keep_ticking(self) -> None:
        while True:
            await self._runtime.sleep(TICK)
            self._tick()

    def _tick(self) -> None:
        for stream in list(self._streams.values()):
            stream.tick()
            if stream.is_down and stream.size > self._most_for_keys:
                stream.start_afresh(self._is_present)
                self._packer.bases.clear()
            if not (stream.is_down or stream in self._in_use):
                self._streams.pop(stream.replica.incarnation).end()
        self._note_unreachable()

    def _note_unreachable(self) -> None:
        """Also as soon as a stream ends, or the leader could act on old news under a new ring."""
        long_ago = self._runtime.now() - self._state.me.lease_ttl
        found = sorted(key for key, stream in self._streams.items() if stream.down_since < long_ago)
        if found != self.unreachable:
            self.unreachable = found
            self._state.on_progress()

    def _take_news(self) -> None:
        self._filler.news.notify()
        if self.is_whole != self._was_whole:
            self._was_whole = not self._was_whole
            self._state.on_progress()

    def _refill(self, stream: Stream) -> None:
        by_cell = self.unconfirmed.by_cell
        self._filler.want(cell for cell, each in enumerate(by_cell) if each is stream)
        self._take_news()

    def _start_all_afresh(self) -> None:
        self.delete_under(b"")

    def _has_much_backlog(self) -> bool:
        return any(
            each.gathering and each.size > _MUCH_BACKLOG and not each.is_down
            for each in self._in_use
        )

    def _is_present(self, key: bytes) -> bool:
        since, now = self._state.since_of(key), self._runtime.now()
        return self._entries.find(key, since, now, is_use=False) is not None
