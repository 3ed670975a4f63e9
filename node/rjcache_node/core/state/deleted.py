"""Prefixes that were deleted, and whose entries may still be in the store or on their way here."""

from bisect import bisect_left
from collections import Counter

from rjcache_node.core.store.store import starts_with_any

_MOST_BYTES = 4 * 2**20
_OVERHEAD = 128


class DeletedPrefixes:
    """For each prefix, its floor: the oldest generation of entries that still counts under it."""

    def __init__(self) -> None:
        self.floors: dict[bytes, int] = {}
        # In order, and without those that start with another. One search rules most keys out.
        self.outermost: list[bytes] = []
        self._lengths: Counter[int] = Counter()
        self._bytes = 0

    @property
    def is_full(self) -> bool:
        return self._bytes > _MOST_BYTES

    def add(self, prefix: bytes, floor: int = 1) -> None:
        if prefix not in self.floors:
            self._lengths[len(prefix)] += 1
            self._bytes += len(prefix) + _OVERHEAD
        self.floors[prefix] = floor
        if not starts_with_any(prefix, self.outermost):
            first = end = bisect_left(self.outermost, prefix)
            while end < len(self.outermost) and self.outermost[end].startswith(prefix):
                end += 1
            self.outermost[first:end] = [prefix]

    def covers(self, key: bytes, generation: int = 0) -> bool:
        """Whether an entry of that generation has been deleted."""
        return starts_with_any(key, self.outermost) and any(
            generation < self.floors.get(key[:length], 0) for length in self._lengths
        )

    def above(self, generation: int) -> "DeletedPrefixes":
        later = DeletedPrefixes()
        for prefix, floor in self.floors.items():
            if floor > generation:
                later.add(prefix, floor)
        return later
