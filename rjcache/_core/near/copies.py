"""The copies that a near cache has, within its size.

Threads share them with no lock, which an interruption could leave held. Reads and recalls use one
plain dictionary. New copies are counted later, by whichever thread finds the ledger free.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

import cachetools

# What a copy takes beyond the bytes of its key and value, in objects and in tables.
COPY_OVERHEAD = 512
# So many small copies may wait to be counted, within this share of the size. Any other copy is
# counted at once, or is not kept if another thread has the ledger.
_MOST_UNCOUNTED = 32
_UNCOUNTED_SHARE = 1 / 32
# A copy that is read this often survives as many rounds of eviction.
_MOST_USES = 3
# One count spares no more than this many, or a full cache of such copies would stall its caller.
_MOST_SPARED = 1024


class Cover(Protocol):
    """The lease that a copy is under."""

    until: float


class Copy:
    __slots__ = ("expires", "found", "key", "lease", "uses")

    def __init__(self, key: bytes, found: tuple[bytes, int], lease: Cover) -> None:
        self.key = key
        # Encoded, so that a caller that changes its value changes no later read.
        self.found = found
        self.lease = lease
        # It answers nothing until this is set.
        self.expires = -math.inf
        self.uses = 0


def size_for(copies: int, key_and_value: int) -> int:
    """The size of a near cache that has room for so many."""
    return math.ceil(copies * (COPY_OVERHEAD + key_and_value) / (1 - _UNCOUNTED_SHARE))


def _size_of(copy: Copy) -> int:
    return COPY_OVERHEAD + len(copy.key) + len(copy.found[0])


class _Ledger(cachetools.Cache[bytes, Copy]):
    """Evicts by CLOCK, for which a read has only to mark its copy."""

    def __init__(self, size: int, evict: Callable[[bytes, None], object]) -> None:
        super().__init__(size, _size_of)
        self.uncounted: deque[Copy] = deque()
        self._evict = evict
        self._clock: deque[bytes] = deque()
        # Whoever pops this may change the ledger.
        self._turn = [True]
        self._spared = 0

    def count(self, another: Copy | None) -> bool:
        """False if another thread has the ledger."""
        try:
            self._turn.pop()
        except IndexError:
            return False
        self._spared = 0
        if another:
            self.uncounted.append(another)
        while self.uncounted:
            copy = self.uncounted.popleft()
            self[copy.key] = copy
            if len(self) > len(self._clock):
                self._clock.append(copy.key)
        self._turn.append(True)
        return True

    def popitem(self) -> tuple[bytes, Copy]:
        clock = self._clock
        while (copy := self[clock[0]]).uses and self._spared < _MOST_SPARED:
            copy.uses -= 1
            self._spared += 1
            clock.rotate(-1)
        key = clock.popleft()
        del self[key]
        self._evict(key, None)
        return key, copy


class Copies:
    def __init__(self, size: int) -> None:
        self._by_key: dict[bytes, Copy] = {}
        self._small = size * _UNCOUNTED_SHARE / _MOST_UNCOUNTED
        self._room = int(size * (1 - _UNCOUNTED_SHARE))
        self._ledger = _Ledger(self._room, self._by_key.pop)

    def __len__(self) -> int:
        return len(self._by_key)

    def find(self, key: bytes, now: float) -> tuple[bytes, int] | None:
        copy = self._by_key.get(key)
        if copy is None or now >= copy.lease.until or now >= copy.expires:
            return None
        # Another thread may just have renewed the lease, having first obeyed a recall of this.
        if self._by_key.get(key) is not copy:
            return None
        if copy.uses < _MOST_USES:
            copy.uses += 1
        return copy.found

    def add(self, copy: Copy) -> None:
        size = _size_of(copy)
        if size > self._room:
            return
        try:
            self._by_key[copy.key] = copy
            uncounted = self._ledger.uncounted
            if size <= self._small and len(uncounted) < _MOST_UNCOUNTED:
                uncounted.append(copy)
            elif not self._ledger.count(copy):
                self._by_key.pop(copy.key, None)
        except BaseException:
            self.clear()
            raise

    def count(self) -> None:
        """`add` does this now and then. A caller can do it for free while it awaits a reply."""
        try:
            self._ledger.count(None)
        except BaseException:
            # An interruption may have left the ledger half changed.
            self.clear()
            raise

    def drop(self, keys: Iterable[bytes]) -> None:
        """Their room is taken back when they are replaced or evicted."""
        for key in keys:
            self._by_key.pop(key, None)

    def drop_under(self, prefixes: tuple[bytes, ...], lease: Cover) -> None:
        copies = self._by_key.copy().values()
        self.drop(
            [each.key for each in copies if each.lease is lease and each.key.startswith(prefixes)]
        )

    def clear(self) -> None:
        self._ledger = _Ledger(self._room, self._by_key.pop)
        self._by_key.clear()
