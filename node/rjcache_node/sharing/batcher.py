# cython: annotation_typing=False
"""What all callers have for one home goes in one message. This is compiled if it can be.

Unlike the SDK's `Merger` it makes no future for each call, which would cost more than the call.
"""

from collections.abc import Awaitable, Callable, Hashable
from typing import Any

from rjcache._core import limits
from rjcache._core.runtime import Loop

_BATCH_KEYS, _BATCH_BYTES = limits.BATCH_KEYS, limits.BATCH_BYTES


def report(error: BaseException | None) -> None:
    """For the end of a task that nobody awaits: let the loop log its failure."""
    if isinstance(error, Exception):
        raise error


class _Batch:
    def __init__(self) -> None:
        self.items: list[Any] = []
        self.size = 0


class Batcher:
    def __init__(self, loop: Loop, send: Callable[[Any, list[Any]], Awaitable[None]]) -> None:
        """On the loop's next turn, `send` is given each kind with its items."""
        self._loop = loop
        self._send = send
        self._open: dict[Hashable, _Batch] = {}

    def add(self, kind: Hashable, item: object, size: int) -> None:
        batch = self._open.get(kind)
        if batch is None or len(batch.items) == _BATCH_KEYS or batch.size + size > _BATCH_BYTES:
            batch = self._open[kind] = _Batch()
            self._loop.start(self._deliver(kind, batch), report)
        batch.items.append(item)
        batch.size += size

    async def _deliver(self, kind: Hashable, batch: _Batch) -> None:
        await self._send(kind, self._close(kind, batch))

    def _close(self, kind: Hashable, batch: _Batch) -> list[Any]:
        if self._open.get(kind) is batch:
            del self._open[kind]
        return batch.items
