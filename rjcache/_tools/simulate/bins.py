"""One trial's bins, the objects in them, and what is measured on them."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from random import Random
from statistics import pvariance

from rjcache._core.cluster.placement import bound
from rjcache._tools.simulate.algorithms import SPARSE_CELLS, Algorithm, Array, build_ring

Samples = dict[str, list[float]]

_PROBES = 100
_KEY_BYTES = 16


@dataclass(frozen=True)
class Setting:
    objects: int
    bins: int
    epsilon: float
    virtual: int
    algorithm: Algorithm
    array: Array = Array.FILLED

    def __post_init__(self) -> None:
        if not 0 < self.epsilon < math.inf:
            raise ValueError(f"--epsilon must be a finite number above 0, not {self.epsilon:g}")
        if self.bins * self.virtual > SPARSE_CELLS // 2:
            raise ValueError(
                f"--bins times --virtual may be at most {SPARSE_CELLS // 2:,}, half of the array"
            )

    @property
    def capacity(self) -> int:
        return bound(self.objects, Fraction(1, self.bins), self.epsilon)

    @property
    def names(self) -> list[str]:
        return [str(number) for number in range(self.bins)]


def new_keys(count: int, random: Random) -> list[bytes]:
    return [random.randbytes(_KEY_BYTES) for _ in range(count)]


class Bins:
    def __init__(self, setting: Setting, names: Sequence[str], random: Random) -> None:
        self._random = random
        self._bounded = setting.algorithm is not Algorithm.CH
        self._least_capacity = self.capacity = setting.capacity
        self.held: dict[str, list[bytes]] = {name: [] for name in names}
        salt = random.randbytes(_KEY_BYTES)
        self.ring = build_ring(setting.algorithm, names, setting.virtual, setting.array, salt)

    def has_room(self, name: str) -> bool:
        return len(self.held[name]) < self.capacity or not self._bounded

    def make_room_for(self, objects: int) -> None:
        """The capacity is the setting's, unless so many objects would not fit under it."""
        self.capacity = max(self._least_capacity, -(-objects // len(self.held)))

    def add(self, key: bytes) -> str:
        name = self.ring.place(key, self.has_room)
        self.held[name].append(key)
        return name

    def is_full(self, name: str) -> bool:
        return len(self.held[name]) >= self.capacity

    def join(self, name: str) -> None:
        self.ring.join(name)
        self.held[name] = []

    def leave(self, name: str) -> list[bytes]:
        """Returns the bin's objects, which are now in no bin."""
        self.ring.leave(name)
        return self.held.pop(name)

    def measure(self) -> Samples:
        """The balance, and the cost of one more object. No object is added."""
        return {
            "variance": [pvariance(map(len, self.held.values()))],
            "full_fraction": [sum(map(self.is_full, self.held)) / len(self.held)],
            **self.costs(new_keys(_PROBES, self._random), keep=False),
        }

    def costs(self, keys: Iterable[bytes], *, keep: bool) -> Samples:
        samples: Samples = {"searches": [], "steps": [], "microseconds": []}
        for key in keys:
            started = time.perf_counter()
            name = self.ring.place(key, self.has_room)
            samples["microseconds"].append((time.perf_counter() - started) * 1e6)
            searches = next(n for n, seen in enumerate(self.ring.visits(key), 1) if seen == name)
            samples["searches"].append(searches)
            samples["steps"].append(self.ring.steps(key, searches))
            if keep:
                self.held[name].append(key)
        return samples
