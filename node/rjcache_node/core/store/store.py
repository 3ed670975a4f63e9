"""What a node asks of a store."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from rjcache._core.cluster.loads import Pressure
from rjcache._core.cluster.placement import murmur3
from rjcache_node.core.store.entry import Entry, Fields

# A bucket is the top bits of a key's hash. Scans go in order of bucket and keep their place as one,
# so a cursor means the same to every store and every release.
_BUCKET_BITS = 14
BUCKETS = 1 << _BUCKET_BITS
BUCKET_SHIFT = 32 - _BUCKET_BITS

# Every entry was stored before this epoch.
LAST_EPOCH = 2**32 - 1

# A key, and its entry's epoch, generation and size of payload.
Stamp = tuple[bytes, int, int, int]
# Hears of each pointer that goes, unless the same pointer replaces it.
OnPointerDropped = Callable[[bytes, Entry], None]


def bucket_of(key: bytes) -> int:
    return murmur3(key, 0) >> BUCKET_SHIFT


def buckets_of(keys: Sequence[bytes]) -> list[int]:
    return [murmur3(key, 0) >> BUCKET_SHIFT for key in keys]


class Cutoff(NamedTuple):
    """Picks the entries that were stored before their cell's epoch, or before a generation."""

    epoch_by_cell: Sequence[int]
    generation: int = 0


EVERYTHING = Cutoff((LAST_EPOCH,))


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

    def put(self, key: bytes, entry: Fields, now: float) -> None:
        """Evicts what it must, and if the system has no memory to give, this entry too."""

    def remove(self, key: bytes) -> None: ...

    def pressure(self, key: bytes, value_size: int) -> Pressure:
        """The limit, if any, for which storing such a value would evict another."""

    def has_room(self, keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
        """Whether these would all fit with no eviction, even if none replaced another."""

    def scan(self, cursor: int, cutoff: Cutoff) -> tuple[list[Stamp], int]:
        """Some entries, and the cursor for the next ones. Start at 0, and stop when it is 0."""

    def tidy(self, now: float) -> bool:
        """One short step of expiring entries and giving memory back. False ends a round."""
