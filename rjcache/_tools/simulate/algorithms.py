"""The algorithms under comparison. Each is an order in which a key visits bins."""

import itertools
from abc import ABC, abstractmethod
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum
from functools import lru_cache

from rjcache._core.cluster.dealing import deal
from rjcache._core.cluster.placement import jump, place, walk
from rjcache._core.cluster.ring import DEFAULT_CELLS

SPARSE_CELLS = 2**20
# Dealing is exact to one cell, so a bin needs several for the shares to be even.
_LEAST_CELLS_DEALT = 16

HasRoom = Callable[[str], bool]


class Algorithm(StrEnum):
    RJCH = "rjch"
    CHBL = "chbl"
    REHASH = "rehash"
    CH = "ch"


class Array(StrEnum):
    FILLED = "filled"
    SPARSE = "sparse"


class Ring(ABC):
    @abstractmethod
    def join(self, name: str) -> None: ...

    @abstractmethod
    def leave(self, name: str) -> None: ...

    @abstractmethod
    def visits(self, key: bytes) -> Iterator[str]:
        """The bins that a key tries, in order, without end."""

    @abstractmethod
    def steps(self, key: bytes, searches: int) -> int:
        """The cells, empty ones too, that a key passes to visit so many bins."""

    @abstractmethod
    def pull(self, has_room: HasRoom) -> Counter[str]:
        """For each bin with room, a number in proportion to its chance of the next object."""

    def place(self, key: bytes, has_room: HasRoom) -> str:
        """Some bin must have room."""
        return next(filter(has_room, self.visits(key)))


class _Jumping(Ring):
    owners: Sequence[str | None]

    def visits(self, key: bytes) -> Iterator[str]:
        return walk(key, self.owners)

    def place(self, key: bytes, has_room: HasRoom) -> str:
        name = place(key, self.owners, has_room)
        assert name is not None
        return name

    def steps(self, key: bytes, searches: int) -> int:
        owners, cells = self.owners, len(self.owners)
        landings = (n for n in itertools.count() if owners[jump(key, n, cells)] is not None)
        return next(itertools.islice(landings, searches - 1, None)) + 1

    def pull(self, has_room: HasRoom) -> Counter[str]:
        return Counter(filter(has_room, filter(None, self.owners)))


class _FilledJumping(_Jumping):
    """RJ-CH on the live ring, where every cell is dealt to a bin."""

    def __init__(self, names: Iterable[str], virtual: int) -> None:
        self._weights = dict.fromkeys(names, 1)
        cells = max(DEFAULT_CELLS, len(self._weights) * max(virtual, _LEAST_CELLS_DEALT))
        self.owners = _first_deal(tuple(self._weights), cells)

    def join(self, name: str) -> None:
        self._weights[name] = 1
        self.owners = deal(self.owners, self._weights)

    def leave(self, name: str) -> None:
        del self._weights[name]
        self.owners = deal(self.owners, self._weights)


@lru_cache(maxsize=1)
def _first_deal(names: tuple[str, ...], cells: int) -> Sequence[str]:
    return deal([None] * cells, dict.fromkeys(names, 1))


class _SparseArray:
    """The paper's array. A bin takes the first free cells that its name jumps to."""

    def __init__(self, names: Iterable[str], virtual: int, salt: bytes) -> None:
        self._virtual, self._salt = virtual, salt
        self._held: dict[str, list[int]] = {}
        self.owner_of: dict[int, str] = {}
        self.taken = sorted(cell for name in names for cell in self._take(name))

    def _take(self, name: str) -> list[int]:
        if len(self.owner_of) + self._virtual > SPARSE_CELLS:
            raise ValueError(f"the bins' cells do not fit in the array of {SPARSE_CELLS:,}")
        key, attempts = self._salt + name.encode(), itertools.count()
        held = self._held[name] = []
        while len(held) < self._virtual:
            cell = jump(key, next(attempts), SPARSE_CELLS)
            if cell not in self.owner_of:
                self.owner_of[cell] = name
                held.append(cell)
        return held

    def add(self, name: str) -> list[int]:
        for cell in self._take(name):
            insort(self.taken, cell)
        return self._held[name]

    def remove(self, name: str) -> list[int]:
        for cell in self._held[name]:
            del self.owner_of[cell]
            del self.taken[bisect_left(self.taken, cell)]
        return self._held.pop(name)


class _SparseJumping(_Jumping):
    """RJ-CH as the paper has it."""

    def __init__(self, array: _SparseArray) -> None:
        self._array = array
        self._cells: list[str | None] = [None] * SPARSE_CELLS
        for cell, name in array.owner_of.items():
            self._cells[cell] = name
        self.owners = self._cells

    def join(self, name: str) -> None:
        for cell in self._array.add(name):
            self._cells[cell] = name

    def leave(self, name: str) -> None:
        for cell in self._array.remove(name):
            self._cells[cell] = None


class _Clockwise(Ring):
    """CH-BL: from the key's cell, round the array. Empty cells are counted, not walked."""

    def __init__(self, array: _SparseArray) -> None:
        self._array = array

    def join(self, name: str) -> None:
        self._array.add(name)

    def leave(self, name: str) -> None:
        self._array.remove(name)

    def visits(self, key: bytes) -> Iterator[str]:
        taken, owner_of = self._array.taken, self._array.owner_of
        count = len(taken)
        for index in itertools.count(bisect_left(taken, jump(key, 0, SPARSE_CELLS))):
            yield owner_of[taken[index % count]]

    def steps(self, key: bytes, searches: int) -> int:
        return self._stretch(jump(key, 0, SPARSE_CELLS), searches)

    def _stretch(self, start: int, searches: int) -> int:
        taken = self._array.taken
        laps, index = divmod(bisect_left(taken, start) + searches - 1, len(taken))
        return laps * SPARSE_CELLS + taken[index] - start + 1

    def _arcs(self, has_room: HasRoom) -> Counter[str]:
        owner_of = self._array.owner_of
        cells = [cell for cell in self._array.taken if has_room(owner_of[cell])]
        arcs: Counter[str] = Counter()
        for before, cell in itertools.pairwise([cells[-1] - SPARSE_CELLS, *cells]):
            arcs[owner_of[cell]] += cell - before
        return arcs

    def pull(self, has_room: HasRoom) -> Counter[str]:
        return self._arcs(has_room)


class _Rehashing(_Clockwise):
    """Clockwise to the nearest bin, and from a new cell whenever that bin is full."""

    def visits(self, key: bytes) -> Iterator[str]:
        taken, owner_of = self._array.taken, self._array.owner_of
        count = len(taken)
        for attempt in itertools.count():
            yield owner_of[taken[bisect_left(taken, jump(key, attempt, SPARSE_CELLS)) % count]]

    def steps(self, key: bytes, searches: int) -> int:
        return sum(self._stretch(jump(key, n, SPARSE_CELLS), 1) for n in range(searches))

    def pull(self, has_room: HasRoom) -> Counter[str]:
        arcs = self._arcs(lambda _: True)
        return Counter({name: arc for name, arc in arcs.items() if has_room(name)})


def build_ring(
    algorithm: Algorithm, names: Iterable[str], virtual: int, array: Array, salt: bytes
) -> Ring:
    """`array` is RJ-CH's: the others exist on the sparse one alone. `salt` moves their bins."""
    if algorithm is Algorithm.RJCH and array is Array.FILLED:
        return _FilledJumping(names, virtual)
    sparse = _SparseArray(names, virtual, salt)
    if algorithm is Algorithm.RJCH:
        return _SparseJumping(sparse)
    return _Rehashing(sparse) if algorithm is Algorithm.REHASH else _Clockwise(sparse)
