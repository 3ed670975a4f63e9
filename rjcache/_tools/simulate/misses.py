"""The paper's cache-miss experiment: a request log against servers that fill up and fail."""

import math
import statistics
from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rjcache._tools.simulate.algorithms import Algorithm, Array, build_ring

MINUTE = 60.0
# What people really run, and so always among the rows.
USUAL_VIRTUAL = 100


class Setting(NamedTuple):
    servers: int
    cache_size: int
    # Minutes.
    idle: float
    serve: float
    recover: float
    # A server fails when it has more requests than this at once.
    concurrent: int


PRESETS = {
    "aol-1": Setting(150, 100, 300, 10, 20, 50),
    "aol-2": Setting(1000, 15, 300, 10, 10, 15),
    "aol-3": Setting(100, 100, 120, 5, 10, 50),
    "aol-4": Setting(20, 300, 120, 3, 10, 500),
    "clicks-1": Setting(500, 500, 30, 5, 10, 2000),
    "clicks-2": Setting(1000, 300, 120, 5, 10, 1000),
    "clicks-3": Setting(800, 300, 15, 5, 7, 1000),
    "clicks-4": Setting(200, 3000, 30, 3, 15, 5000),
}


class Contender(NamedTuple):
    algorithm: Algorithm
    virtual: int


@dataclass(frozen=True)
class Row:
    algorithm: Algorithm
    virtual: int
    # Means over the seeds, and standard deviations.
    extra_misses: float
    extra_misses_std: float
    failures: float
    failures_std: float


@dataclass(frozen=True)
class Outcome:
    requests: int
    unavoidable_misses: int
    rows: list[Row]


@dataclass(eq=False)
class _Server:
    keys: set[bytes] = field(default_factory=set)
    # When each request that it is serving ends.
    serving: deque[float] = field(default_factory=deque)


class Fleet:
    """One algorithm on one seed. Requests must come in time order."""

    def __init__(self, setting: Setting, contender: Contender, seed: int) -> None:
        self._setting = setting
        # Salted apart, or a key would land on the server that has its name.
        self._salt, ring_salt = b"key %d:" % seed, b"server %d:" % seed
        self._servers = {str(number): _Server() for number in range(setting.servers)}
        self._ring = build_ring(
            contender.algorithm, self._servers, contender.virtual, Array.FILLED, ring_salt
        )
        self._capacity = math.inf if contender.algorithm is Algorithm.CH else setting.cache_size
        self._with_room = set(self._servers.values())
        self._holders: dict[bytes, list[_Server]] = {}
        # Both oldest first.
        self._used_at: OrderedDict[tuple[bytes, _Server], float] = OrderedDict()
        self._recovering: deque[tuple[float, _Server]] = deque()
        self.misses = 0
        self.failures = 0

    def request(self, key: bytes, now: float) -> None:
        self._catch_up(now)
        server = self._route(key)
        if server is None or key not in server.keys:
            self.misses += 1
        if server is not None:
            self._keep(key, server, now)
            self._serve(server, now)

    def _route(self, key: bytes) -> _Server | None:
        """The first on the key's path that has it or has room. None if no server does."""
        holders = self._holders.get(key, ())
        if not self._with_room and len(holders) < 2:
            return holders[0] if holders else None
        servers, with_room = self._servers, self._with_room

        def suits(name: str) -> bool:
            return servers[name] in with_room or servers[name] in holders

        return servers[self._ring.place(self._salt + key, suits)]

    def _keep(self, key: bytes, server: _Server, now: float) -> None:
        if key not in server.keys:
            server.keys.add(key)
            self._holders.setdefault(key, []).append(server)
            if len(server.keys) >= self._capacity:
                self._with_room.discard(server)
        self._used_at[key, server] = now
        self._used_at.move_to_end((key, server))

    def _serve(self, server: _Server, now: float) -> None:
        while server.serving and server.serving[0] <= now:
            server.serving.popleft()
        server.serving.append(now + self._setting.serve * MINUTE)
        if len(server.serving) > self._setting.concurrent:
            self.failures += 1
            for key in list(server.keys):
                self._drop(key, server)
            server.serving.clear()
            self._with_room.discard(server)
            self._recovering.append((now + self._setting.recover * MINUTE, server))

    def _catch_up(self, now: float) -> None:
        while self._recovering and self._recovering[0][0] <= now:
            self._with_room.add(self._recovering.popleft()[1])
        used_at, too_old = self._used_at, now - self._setting.idle * MINUTE
        while used_at and used_at[oldest := next(iter(used_at))] < too_old:
            self._drop(*oldest)

    def _drop(self, key: bytes, server: _Server) -> None:
        del self._used_at[key, server]
        server.keys.remove(key)
        self._with_room.add(server)
        self._holders[key].remove(server)
        if not self._holders[key]:
            del self._holders[key]


def run(
    requests: Iterable[tuple[float, bytes]],
    setting: Setting,
    contenders: Sequence[Contender],
    seeds: Sequence[int],
) -> Outcome:
    """One pass over the requests serves every contender and seed."""
    fleets = {each: [Fleet(setting, each, seed) for seed in seeds] for each in contenders}
    everyone = [fleet for group in fleets.values() for fleet in group]
    last_seen: dict[bytes, float] = {}
    count = unavoidable = 0
    for now, key in requests:
        count += 1
        unavoidable += last_seen.get(key, -math.inf) < now - setting.idle * MINUTE
        last_seen[key] = now
        for fleet in everyone:
            fleet.request(key, now)
    rows = [
        Row(
            *contender,
            *_spread([fleet.misses - unavoidable for fleet in group]),
            *_spread([fleet.failures for fleet in group]),
        )
        for contender, group in fleets.items()
    ]
    return Outcome(count, unavoidable, rows)


def _spread(values: Sequence[int]) -> tuple[float, float]:
    return statistics.fmean(values), statistics.pstdev(values)
