"""What a run is given, and what it finds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

# Of every put, in seconds.
TTL = 3600
_LONGEST_PAUSE_MS = 50


class Effort(NamedTuple):
    rounds: int
    seconds_a_round: float
    entries: int
    max_memory: int
    skew_servers: int
    # Skewed load runs for the first of these before it is counted for the second.
    skew_lead_seconds: float
    skew_seconds: float
    replays: bool
    members: int
    stand_in_lease_ttl: float
    # For how long a ring of that many is watched while nothing changes.
    steady_seconds: float
    # Of a crowd that only greets, and of one that asks for large values.
    connections: int
    herd: int
    # One that has the first release installed, to compare with.
    released_python: str | None = None


FULL = Effort(
    rounds=25,
    seconds_a_round=0.08,
    entries=1_000_000,
    max_memory=64 * 2**20,
    skew_servers=8,
    skew_lead_seconds=3,
    skew_seconds=3,
    replays=True,
    members=1000,
    stand_in_lease_ttl=15,
    steady_seconds=15,
    connections=10_000,
    herd=300,
)
# Enough to show that everything runs. Its figures mean nothing.
QUICK = Effort(
    rounds=1,
    seconds_a_round=0.02,
    entries=3000,
    max_memory=4 * 2**20,
    skew_servers=2,
    skew_lead_seconds=0,
    skew_seconds=0.05,
    replays=False,
    members=10,
    stand_in_lease_ttl=2,
    steady_seconds=0.5,
    connections=40,
    herd=3,
)


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self) -> bool | None:
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


Measure = Callable[[Effort], Iterable[Figure]]


def is_quick(effort: Effort) -> bool:
    return effort.rounds <= QUICK.rounds


def pause(during: str, seconds: float) -> Figure:
    return Figure(f"longest request, {during}", seconds * 1000, "ms", at_most=_LONGEST_PAUSE_MS)


def key(number: int) -> str:
    return f"key:{number:016d}"


def value(number: int, size: int = 100) -> bytes:
    return (b"%020d" % number * (size // 20 + 1))[:size]


def check(found: object, expected: object) -> None:
    if found != expected:
        raise AssertionError(f"read {found!r:.60}, and expected {expected!r:.60}")
