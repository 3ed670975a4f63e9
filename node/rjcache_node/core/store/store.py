"""What a node asks of a store."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from rjcache._core.cluster.loads import Pressure
from rjcache_node.core.store.entry import Arrival, Entry, Fields

# Every entry was stored before this epoch, and before this generation.
LAST_EPOCH = LAST_GENERATION = 2**32 - 1

# A key, and its entry's epoch, generation, size and kind. The size is the payload's, or for a stub
# the one that it gives.
Stamp = tuple[bytes, int, int, int, int]
# Called for each pointer that leaves the store, unless the same pointer replaces it, and for each
# stub, unless any stub does. It is also called for one that the store turns away.
OnDropped = Callable[[bytes, Entry], None]
# Called with a key as its entry is put, removed, evicted or swept. That is in the middle of an
# operation, so it must not use the store.
OnChange = Callable[[bytes], None] | None
# Bytes by which one step of `tidy` shrinks a store that has been given a lower limit.
SHRINKING_STEP = 2**17


class Cutoff(NamedTuple):
    """Which entries a scan returns.

    It picks each one stored before its cell's epoch in `epoch_by_cell`, and each one under one of
    `prefixes` that was stored before `generation`.
    """

    epoch_by_cell: Sequence[int]
    generation: int = 0
    # In order, and none starts with another.
    prefixes: Sequence[bytes] = (b"",)
    # Entries that expire by this time are left out.
    alive_at: float = -math.inf


EVERYTHING = Cutoff((LAST_EPOCH,))


def in_cells(cells: Iterable[int], ring_size: int) -> Cutoff:
    epochs = [0] * ring_size
    for cell in cells:
        epochs[cell] = LAST_EPOCH
    return Cutoff(epochs)


def under(prefix: bytes, now: float) -> Cutoff:
    return Cutoff((0,), LAST_GENERATION, (prefix,), now)


def starts_with_any(key: bytes, prefixes: Sequence[bytes]) -> bool:
    """Whether the key is under a prefix. They must be sorted, and none may start with another."""
    after = bisect_right(prefixes, key)
    return bool(after) and key.startswith(prefixes[after - 1])


class Store(Protocol):
    name: str
    max_memory: int
    max_items: int | None
    evictions: int
    on_change: OnChange

    @property
    def items(self) -> int:
        """The number of values. Pointers count as bytes, but not as items."""

    @property
    def used_bytes(self) -> int: ...

    @property
    def expiries(self) -> int: ...

    @property
    def failed_allocations(self) -> int: ...

    @property
    def is_shrinking(self) -> bool: ...

    def resize(self, max_memory: int) -> None:
        """If it has more than this, it grows no further, and `tidy` evicts the excess."""

    def get(self, key: bytes) -> Entry | None:
        """An entry, perhaps expired. This counts as a use."""

    def peek(self, key: bytes) -> Entry | None:
        """As `get`, but it does not count as a use."""

    def use(self, key: bytes) -> None:
        """Count a use of the key's entry, without reading it."""

    def put(self, key: bytes, entry: Fields, now: float) -> None:
        """Store an entry, evicting others as needed. If the system has no memory, it is dropped."""

    def warmths(self, keys: Sequence[bytes]) -> bytes:
        """A byte for each key, with its entry's warmth, or 0 if it has none. This is not a use."""

    def set_warmths(self, warmths: Mapping[bytes, int]) -> None:
        """By key. A key with no entry is passed over."""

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
