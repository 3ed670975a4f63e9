"""Clients of every kind, making every kind of call until they are stopped.

keys         how many   what is done to them
resident     many       read and replaced; stored afresh only after a miss, so no loss goes unseen
hot          a few      everything, by all clients at once, with short TTLs too
counters     a few      incremented, read and now and then deleted
cleared      a few      stored and read, in a namespace that is cleared
collections  a few      read, and now and then overwritten or deleted; Redis clients fill them

Some of the hot and the cleared keys are also deleted by prefix.
"""

import asyncio
import functools
import random
import threading
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from rjcache import AsyncClient, CacheError, Client
from rjcache._tools.chaos.recording import History, Recorder
from rjcache.testing import LocalCluster

RESIDENT_TTL = 7200.0
NEAR_CACHE = "1MiB"
HOT = [f"hot:{number}" for number in range(24)]
COUNTERS = [f"counter:{number}" for number in range(12)]
COLLECTIONS = [f"collection:{number}" for number in range(12)]
_CLEARED = [f"cleared:{number}" for number in range(12)]
TTLS = (None, None, 0.2, 1.0)
_BATCH = 8
_TASKS_PER_ASYNC_CLIENT = 2
# The daemons share this host, and starving them would be a fault that nobody planned.
_PAUSE = 0.02
_NAPPERS = 6
_NAP = (0.5, 3.0)
_VISIT_EVERY = 0.2
_SETUP_TIMEOUT = 10.0


class Load:
    """Stores the resident keys on entry, and runs until the exit."""

    def __init__(
        self, cluster: LocalCluster, keys: int, seed: int, *, deletes_prefixes: bool = True
    ) -> None:
        """Turn `deletes_prefixes` off for a cluster whose nodes are too old for that."""
        self._deletes_prefixes = deletes_prefixes
        self.history = History()
        self.resident = [f"key:{number}" for number in range(keys)]
        self.clients: dict[str, tuple[type[Client | AsyncClient], str]] = {
            "sync-direct": (Client, cluster.url),
            "sync-grpc": (Client, cluster.grpc_url),
            "sync-etcd": (Client, cluster.etcd_url),
            "sync-near": (Client, cluster.url),
            "async-direct": (AsyncClient, cluster.url),
            "async-near": (AsyncClient, cluster.url),
            "async-grpc": (AsyncClient, cluster.grpc_url),
        }
        self._cluster = cluster
        self._url = cluster.url
        self._seed = seed
        self._stopping = threading.Event()
        self._sweeper = self.recorder("sweeper", Client, cluster.url, timeout=_SETUP_TIMEOUT)

    def __enter__(self) -> Self:
        if not asyncio.run(self._sweeper.put_many(self.resident, RESIDENT_TTL)):
            raise CacheError(f"could not store the keys: {self.history.errors[-1].message}")
        self._threads = ThreadPoolExecutor(len(self.clients) + _NAPPERS + 1)
        self._running = [
            self._threads.submit(asyncio.run, self._drive(name, *client))
            for name, client in self.clients.items()
        ]
        self._running += [self._threads.submit(asyncio.run, self._nap(n)) for n in range(_NAPPERS)]
        self._running.append(self._threads.submit(asyncio.run, self._visit()))
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._threads.shutdown()
        asyncio.run(self._sweeper.close())
        for client in self._running:
            client.result()

    def recorder(
        self, name: str, kind: type[Client | AsyncClient], url: str, **options: Any
    ) -> Recorder:
        """A further client whose calls go into the history."""
        client = kind(url, strict=True, **options)
        return Recorder(self.history, name, client)

    def sweep(self) -> dict[str, Any]:
        """Read every resident key, with a client that has heard nothing since the last sweep."""
        asyncio.run(self._sweeper.get_many([*HOT, *COUNTERS]))
        found = asyncio.run(self._sweeper.get_many(self.resident))
        asyncio.run(self._sweeper.put_many(_missed(found), RESIDENT_TTL))
        return found

    async def _drive(self, name: str, kind: type[Client | AsyncClient], url: str) -> None:
        near_cache = NEAR_CACHE if name.endswith("-near") else None
        main = self.recorder(name, kind, url, near_cache=near_cache)
        cleared = self.recorder(name, kind, url, near_cache=near_cache, namespace="cleared")

        async def keep_calling(task: int) -> None:
            mix = _Mix(
                random.Random(f"{self._seed} {name} {task}"),
                main,
                cleared,
                self.resident,
                self._deletes_prefixes,
            )
            while not self._stopping.is_set():
                await mix.call()
                await asyncio.sleep(_PAUSE)

        try:
            # Now, since an etcd URL is of no use to a new client while etcd is away.
            await main.get(HOT[0])
            await cleared.get(_CLEARED[0])
            tasks = _TASKS_PER_ASYNC_CLIENT if kind is AsyncClient else 1
            await asyncio.gather(*map(keep_calling, range(tasks)))
        finally:
            await main.close()
            await cleared.close()

    async def _nap(self, number: int) -> None:
        """Busy clients learn of a new ring at once. It takes an idle one to ask a deposed home."""
        name = f"napper-{number}"
        rng, near_cache = random.Random(f"{self._seed} {name}"), NEAR_CACHE if number % 2 else None
        reader = self.recorder(name, Client, self._url, near_cache=near_cache)
        while not self._stopping.wait(rng.uniform(*_NAP)):
            if near_cache:
                # This renews its leases, and so revives the copies from before the nap.
                await reader.get_many(rng.sample(self.resident, _BATCH))
            await reader.get_many([*HOT, *COUNTERS])
        await reader.close()

    async def _visit(self) -> None:
        """A new client takes the ring of whichever node it meets first, which may be a rival's."""
        rng = random.Random(f"{self._seed} visitor")
        while not self._stopping.wait(_VISIT_EVERY):
            scheme, hosts = self._cluster.url.split("://")
            seeds = hosts.split(",")
            rng.shuffle(seeds)
            visitor = self.recorder("visitor", Client, f"{scheme}://{','.join(seeds)}")
            await visitor.put(rng.choice(HOT))
            await visitor.close()


class _Mix:
    def __init__(
        self,
        rng: random.Random,
        main: Recorder,
        cleared: Recorder,
        resident: Sequence[str],
        deletes_prefixes: bool,
    ) -> None:
        self._rng = rng
        self._main = main
        pick, batch = rng.choice, functools.partial(rng.sample, k=_BATCH)
        mix: list[tuple[int, Callable[[], Awaitable[object]]]] = [
            (10, lambda: self._read_through(main.get(pick(resident)))),
            (8, lambda: self._read_through(main.get_many(batch(resident)))),
            (8, lambda: main.replace(pick(resident), RESIDENT_TTL)),
            (16, lambda: main.get(pick(HOT))),
            (6, lambda: main.get_many(batch(HOT + COUNTERS))),
            (8, lambda: main.put(pick(HOT), pick(TTLS))),
            (3, lambda: main.put_many(batch(HOT), pick(TTLS))),
            (4, lambda: main.add(pick(HOT), pick(TTLS))),
            (4, lambda: main.replace(pick(HOT), pick(TTLS))),
            (3, lambda: main.touch(pick(HOT), pick(TTLS))),
            (3, lambda: main.delete(pick(HOT + COUNTERS))),
            (1, lambda: main.delete_many(batch(HOT))),
            (16, lambda: main.incr(pick(COUNTERS))),
            (3, lambda: main.get(pick(COLLECTIONS))),
            (1, lambda: pick([main.put, main.delete])(pick(COLLECTIONS))),
            (5, lambda: cleared.put(pick(_CLEARED))),
            (4, lambda: cleared.get_many(batch(_CLEARED))),
            (1, lambda: cleared.clear(_CLEARED)),
            (deletes_prefixes, lambda: cleared.delete_prefix(pick(_CLEARED), _CLEARED)),
            (deletes_prefixes, lambda: main.delete_prefix(pick(HOT), HOT)),
        ]
        self._calls = [call for weight, call in mix for _ in range(weight)]

    async def call(self) -> None:
        await self._rng.choice(self._calls)()

    async def _read_through(self, read: Awaitable[Mapping[str, Any]]) -> None:
        if missed := _missed(await read):
            await self._main.put_many(missed, RESIDENT_TTL)


def _missed(found: Mapping[str, Any]) -> list[str]:
    return [key for key, value in found.items() if value is None]
