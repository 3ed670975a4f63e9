"""Walks through a home's entries: to fill new replicas, and to tell them which entries are hot."""

from collections.abc import Callable, Iterable
from typing import cast

from rjcache._core.runtime import Runtime
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.replication.stream import Stream
from rjcache_node.core.replication.unconfirmed import Unconfirmed
from rjcache_node.core.state.entries import Entries, is_copy_key
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.store import EVERYTHING, Cutoff, in_cells

# Seconds: between looks for something to fill, and at least between two walks for warmths.
_LOOK_EVERY = 0.1
_WARM_EVERY = 1.0
# The share of the time that those walks take.
_WARMING_SHARE = 0.01


class Filler:
    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        entries: Entries,
        recipient: Recipient,
        unconfirmed: Unconfirmed,
        on_filled: Callable[[], None],
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._store = entries.store
        self._recipient = recipient
        self._unconfirmed = unconfirmed
        self._on_filled = on_filled
        # The cells whose replicas lack entries, and those of them that the present walk will fill.
        self.unfilled: set[int] = set()
        self._under_way: set[int] = set()
        self.news = runtime.signal()

    def want(self, cells: Iterable[int]) -> None:
        """Their replicas start empty, even if a walk has begun to fill them."""
        for cell in cells:
            self.unfilled.add(cell)
            self._under_way.discard(cell)
        self.news.notify()

    def forget(self, cells: Iterable[int]) -> None:
        for cell in cells:
            self.unfilled.discard(cell)
            self._under_way.discard(cell)

    async def keep_filling(self) -> None:
        while True:
            self._under_way = self._fillable()
            if self._under_way:
                await self._fill()
            else:
                await self.news.wait(_LOOK_EVERY if self.unfilled else 60)

    async def keep_warming(self, count_requests: Callable[[], int]) -> None:
        """Replicas are not read, so they would not know which entries to keep after a crash."""
        clock, requests = self._runtime, 0
        while True:
            await clock.sleep(_WARM_EVERY)
            if not self._may_come_to_evict() or requests == count_requests():
                continue
            requests, cursor = count_requests(), None
            while cursor != 0 and self._unconfirmed.is_on:
                began = clock.now()
                by_stream, cursor = self._scan(cursor or 0, EVERYTHING, None)
                for stream, keys in by_stream.items():
                    stream.to_warm = keys
                    stream.wake()
                await clock.sleep(min((clock.now() - began) / _WARMING_SHARE, _WARM_EVERY))

    def _may_come_to_evict(self) -> bool:
        """After a crash, which at worst doubles what this node has."""
        store = self._store
        has_many_items = store.max_items is not None and 2 * store.items > store.max_items
        return has_many_items or 2 * store.used_bytes > store.max_memory

    def _fillable(self) -> set[int]:
        # A hand-off's entries are not changes, and a walk would miss those that came behind it.
        if self._recipient.hand_offs or self._store.is_shrinking:
            return set()
        streams = {cell: self._stream_of(cell) for cell in self.unfilled}
        ready = set(filter(self._is_ready, set(streams.values())))
        return {cell for cell, stream in streams.items() if stream in ready}

    def _is_ready(self, stream: Stream) -> bool:
        is_current = stream.epoch == self._state.epoch
        return is_current and not (stream.is_down or stream.is_making_room)

    async def _fill(self) -> None:
        cells, cursor = self._under_way, None
        cutoff = in_cells(cells, len(self._state.since))
        while cells and cursor != 0:
            by_stream, cursor = self._scan(cursor or 0, cutoff, cells)
            for stream, keys in by_stream.items():
                stream.to_fill += keys
                stream.wake()
            await self._runtime.sleep(0)
            while any(stream.to_fill and not stream.is_down for stream in by_stream):
                await self.news.wait(_LOOK_EVERY)
            if behind := {stream for stream in by_stream if stream.to_fill}:
                cells -= {cell for cell in cells if self._stream_of(cell) in behind}
        self.unfilled -= cells
        self._on_filled()

    def _scan(
        self, cursor: int, cutoff: Cutoff, only: set[int] | None
    ) -> tuple[dict[Stream, list[bytes]], int]:
        """One step's keys, by their streams, and the cursor for the next."""
        found, following = self._store.scan(cursor, cutoff)
        keys = [stamp[0] for stamp in found if not is_copy_key(stamp[0])]
        by_cell, by_stream = self._unconfirmed.by_cell, dict[Stream, list[bytes]]()
        for key, cell in zip(keys, self._state.cells_of(keys), strict=True):
            if (stream := by_cell[cell]) is not None and (only is None or cell in only):
                by_stream.setdefault(stream, []).append(key)  # type: ignore[arg-type]
        return by_stream, following

    def _stream_of(self, cell: int) -> Stream:
        return cast(Stream, self._unconfirmed.by_cell[cell])
