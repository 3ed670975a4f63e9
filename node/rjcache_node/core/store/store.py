"""What a node asks of a store."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from rjcache._core.cluster.loads import Pressure
from rjcache_node.core.store.entry import Arrival, Entry, Fields

# Every entry was stored before this epoch, and before this generation.
LAST_EPOCH = LAST_GENERATION = 2**32 - 1

# A key, and its entry's epoch, generation and size of payload.
Stamp = tuple[bytes, int, int, int]
# Hears of each pointer that goes, unless the same pointer replaces it.
OnPointerDropped = Callable[[bytes, Entry], None]


class Cutoff(NamedTuple):
    """Picks the entries stored before their cell's epoch, or before a generation under a prefix."""

    epoch_by_cell: Sequence[int]
    generation: int = 0
    # In order, and none starts with another.
    prefixes: Sequence[bytes] = (b"",)
    # It leaves out those that expire by then.
    alive_at: float = -math.inf


EVERYTHING = Cutoff((LAST_EPOCH,))


def under(prefix: bytes, now: float) -> Cutoff:
    return Cutoff((0,), LAST_GENERATION, (prefix,), now)


def starts_with_any(key: bytes, prefixes: Sequence[bytes]) -> bool:
    """They are as in a `Cutoff`."""
    after = bisect_right(prefixes, key)
    return bool(after) and key.startswith(prefixes[after - 1])


class Store(Protocol):
    name: str
    max_memory: int
    max_items: int | None
    evictions: int

    @property
    def items(self) -> int:
        """Values. Pointers count as bytes, but not as items."""

    @property
    def used_bytes(self) -> int: ...

    @property
    def expiries(self) -> int: ...

    @property
    def failed_allocations(self) -> int: ...

    def get(self, key: bytes) -> Entry | None:
        """An entry, perhaps expired. This counts as a use."""

    def peek(self, key: bytes) -> Entry | None:
        """The same, but not a use."""

    def use(self, key: bytes) -> None:
        """Only the use."""

    def put(self, key: bytes, entry: Fields, now: float) -> None:
        """Evicts what it must, and if the system has no memory to give, this entry too."""

    def warmths(self, keys: Sequence[bytes]) -> bytes:
        """A byte for each key, with its entry's warmth, or 0 if it has none. This is not a use."""

    def adopt(self, arrivals: Sequence[Arrival], now: float, is_awaited: bool = False) -> None:
        """Take in entries of distinct keys, each as warm as it was in the store that it left.

        If there is no room, the coldest go, be they old or new, and the rest get no colder for it.
        Entries that a caller awaits are always stored, and make room as `put` does.
        """

    def remove(self, key: bytes) -> None: ...

    def pressure(self, key: bytes, value_size: int) -> Pressure:
        """The limit, if any, for which storing such a value would evict another."""

    def has_room(self, keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
        """Whether these would all fit with no eviction, even if none replaced another."""

    def scan(self, cursor: int, cutoff: Cutoff) -> tuple[list[Stamp], int]:
        """Some entries, and the cursor for the next ones. Start at 0, and stop when it is 0."""

    def tidy(self, now: float) -> bool:
        """One short step of expiring entries and giving memory back. False ends a round."""
