"""Redis clients, at work on the keys of the SDK's clients."""

import contextlib
import functools
import itertools
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.cluster import ProxiedCluster
from rjcache._tools.chaos.collection_mix import CollectionMix
from rjcache._tools.chaos.load import COLLECTIONS, COUNTERS, HOT, RESIDENT_TTL, TTLS, Load
from rjcache._tools.chaos.popular import POPULAR
from rjcache._tools.chaos.redis_client import RedisClient
from rjcache._tools.chaos.redis_recording import RedisRecorder
from rjcache._tools.chaos.redis_requests import Request


class _Cluster(Protocol):
    @property
    def node_ids(self) -> list[str]: ...

    def redis_addresses(self) -> list[str]: ...


class _Caller(NamedTuple):
    name: str
    # How many requests it sends at once.
    depth: int
    timeout: float


_CALLERS = (
    # It gives up soon, so a frozen node always has a recent command waiting.
    _Caller("redis-single", depth=1, timeout=0.7),
    # It waits longer than a node tries a write for, and so hears the errors.
    _Caller("redis-pipelined", depth=8, timeout=2.5),
)
_PAUSE_A_COMMAND = 0.02
_BATCH = 4
# Connections are made afresh this often, or none would reach a new node.
_LIFETIME = 3.0


@contextlib.contextmanager
def redis_callers(cluster: _Cluster, load: Load, seed: int) -> Iterator[None]:
    """Their calls go into the load's history until the exit.

    Each has a connection to every node, so a fault's victim is always being asked.
    """
    stopping = threading.Event()
    # Other clusters may run a release that has no runs, and answers a failed read only with a nil.
    is_current = isinstance(cluster, ProxiedCluster)
    collections = CollectionMix(COLLECTIONS, load.history.serials) if is_current else None

    def keep_calling(caller: _Caller, place: int) -> None:
        name, depth, timeout = caller
        client = RedisClient(functools.partial(_addresses_from, cluster, place), timeout)
        recorder = RedisRecorder(load.history, f"{name}-{place}", client, judges_nils=is_current)
        mix = _Mix(random.Random(f"{seed} {name} {place}"), load, collections, has_runs=is_current)
        renew_at = time.monotonic() + _LIFETIME
        with contextlib.closing(client):
            while not stopping.wait(depth * _PAUSE_A_COMMAND):
                if recorder.send(*mix.requests(depth)) and time.monotonic() > renew_at:
                    client.close()
                    renew_at = time.monotonic() + _LIFETIME

    callers = list(itertools.product(_CALLERS, range(len(cluster.node_ids))))
    with ThreadPoolExecutor(len(callers)) as threads:
        try:
            running = [threads.submit(keep_calling, *caller) for caller in callers]
            yield
        finally:
            stopping.set()
    for each in running:
        each.result()


def _addresses_from(cluster: _Cluster, place: int) -> list[str]:
    addresses = cluster.redis_addresses()
    return addresses[place:] + addresses[:place]


class _Mix:
    def __init__(
        self, rng: random.Random, load: Load, collections: CollectionMix | None, *, has_runs: bool
    ) -> None:
        self._rng = rng
        self._collections = collections
        self._hot = self._counter = ""
        pick, batch = rng.choice, functools.partial(rng.sample, k=_BATCH)
        new, resident = load.history.new_value, load.resident
        commands: list[tuple[float, Callable[[], Request]]] = [
            (6, lambda: redis.get(pick(resident))),
            (4, lambda: redis.mget(batch(resident))),
            # With XX, or the loss of a resident key could go unseen.
            (4, lambda: redis.set_xx(pick(resident), new(), RESIDENT_TTL)),
            (10, lambda: redis.get(pick(POPULAR))),
            (12, lambda: redis.get(self._hot)),
            (6, lambda: redis.get(self._counter)),
            (8, lambda: redis.mget(batch(HOT + COUNTERS))),
            (2, lambda: redis.exists(self._hot)),
            (6, lambda: redis.set_(self._hot, new(), pick(TTLS))),
            (2, lambda: redis.set_nx(self._hot, new(), pick(TTLS))),
            (2, lambda: redis.set_xx(self._hot, new(), pick(TTLS))),
            (2, lambda: redis.set_get(self._hot, new(), pick(TTLS))),
            (3, lambda: redis.set_keepttl(self._hot, new())),
            (4, lambda: redis.append(self._hot)),
            (2, lambda: redis.mset({key: new() for key in batch(HOT)})),
            (2, lambda: redis.pexpire(self._hot, pick([ttl for ttl in TTLS if ttl]))),
            (2, lambda: redis.persist(self._hot)),
            (1, lambda: redis.delete(pick([self._hot, self._counter]))),
            (1, lambda: redis.getdel(pick([self._hot, self._counter]))),
            (1, lambda: redis.delete_many(batch(HOT))),
            (16, lambda: redis.incr(self._counter)),
        ]
        runs: list[tuple[float, Callable[[], Request | list[Request]]]] = [
            (2, lambda: redis.redeem(self._hot)),
            (4, lambda: redis.swap(self._hot, new(), new(), pick(TTLS))),
            (4, lambda: redis.incr_twice(self._counter)),
            (2, lambda: redis.swap_and_count(self._hot, new(), new(), self._counter)),
            (4, lambda: redis.set_if_unchanged(self._hot, new(), pick(TTLS))),
            (3, lambda: redis.swap_by_script(self._hot, new(), new(), pick(TTLS))),
            (2, lambda: _lock_and_release(self._hot, new())),
            (0.5, lambda: redis.write_and_stray(self._hot, new())),
            # Rare, since each holds up a node until it is stopped.
            (0.1, lambda: redis.write_and_loop(self._hot, new())),
        ]
        self._weights, self._makers = zip(*commands, *(runs if has_runs else ()), strict=True)

    def requests(self, count: int) -> Iterator[Request]:
        """Many are on the same two keys, so that their order matters."""
        self._hot, self._counter = self._rng.choice(HOT), self._rng.choice(COUNTERS)
        for make in self._rng.choices(self._makers, self._weights, k=count):
            made = make()
            yield from made if isinstance(made, list) else [made]
        if self._collections and self._rng.random() < 0.5:
            yield from self._collections.requests(self._rng, count)


def _lock_and_release(key: str, token: str) -> list[Request]:
    """The key is mostly taken already, so the lock is forced."""
    return [redis.set_(key, token), redis.release(key, token)]
