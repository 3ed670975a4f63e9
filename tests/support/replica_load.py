"""A load of reads, counters, locks and collections, in which nothing may be lost or stale."""

import asyncio
import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from rjcache import AsyncClient, Client
from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos.checker import check
from rjcache._tools.chaos.recording import History, Recorder
from rjcache._tools.chaos.redis_client import RedisClient
from rjcache._tools.chaos.redis_recording import RedisRecorder
from tests.support import wait_until
from tests.support.clusters import PATIENCE, connect
from tests.support.replica_callers import TTL, Keys, PlainGrpc, RedisCaller, SdkCaller
from tests.support.replica_cluster import pair_of

# The daemons share this host, and starving them would be a fault that nobody planned.
_PAUSE = 0.015
_SETTLED = ("read_settled", "read_all_settled")
_WRITING = ("read", "put", "count", "lock")
_COLLECTIONS = ("read_collection", "change_collection")
# Its node may be lost, so its calls may fail. What it does read must be fresh.
_STRAY = "redis-at-a-victim"


class ReplicaLoad:
    """Every client has its default timeout. Those that take one address call the first node.

    Settled keys have readers of their own, so that no write's wait keeps them from a fault.
    """

    def __init__(self, cluster):
        self.history = History()
        self.ring = cluster.ring()
        self.keys = Keys(self.ring, self.history.serials)
        self.steps = []
        self.writers = []
        self._cluster = cluster
        self._stopping = threading.Event()
        self._running = []

    def store(self):
        self._with_patience(
            lambda cache: cache.put_many(self.keys.settled + self.keys.values, TTL),
            collections.insert,
        )

    def assert_nothing_lost(self):
        self._with_patience(
            lambda cache: cache.get_many(self.keys.strings),
            lambda key, group: collections.read(key, group.type),
        )
        violations = check(self.history.calls, may_vanish=False)
        assert not violations, "\n".join([f"{len(violations)} keys", *map(str, violations[:3])])

    @contextlib.contextmanager
    def running(self):
        callers = list(self._callers())
        with ThreadPoolExecutor(len(callers)) as threads:
            try:
                self._running = [
                    threads.submit(asyncio.run, self._drive(*each)) for each in callers
                ]
                yield
            finally:
                self._stopping.set()
        for each in self._running:
            each.result()

    def wait_for_writes(self, keys=None):
        """Until each writer has changed one of these keys, or any, from now on."""
        first, since = len(self.steps), time.monotonic()

        def every_writer_succeeds():
            for ended in [each for each in self._running if each.done()]:
                ended.result()
            changes = (step for step in self.steps[first:] if step.kind == "change")
            good = (step for step in changes if step.start > since and not step.error)
            return {s.caller for s in good if not keys or s.key in keys} >= set(self.writers)

        wait_until(every_writer_succeeds, PATIENCE, interval=0.05)

    def written_keys(self, is_wanted):
        """Those for whose first home and replica `is_wanted` is true."""
        keys = self.keys
        written = [*keys.values, *keys.counters, *keys.locks, *keys.collections]
        return {key for key in written if is_wanted(*pair_of(self.ring, key))}

    def failures(self):
        return [step for step in self.steps if step.error and step.caller != _STRAY]

    def _callers(self):
        cluster = self._cluster
        gateway, *others = cluster.redis_addresses()
        grpc_gateway = cluster.grpc_url.partition("://")[2].split(",")[0]

        def sdk(kind, url, **options):
            return SdkCaller, lambda: kind(url, strict=True, **options)

        def redis(addresses, timeout=PATIENCE):
            return RedisCaller, lambda: RedisClient(lambda: addresses, timeout)

        plain_grpc = SdkCaller, lambda: PlainGrpc(grpc_gateway, timeout=1)
        ways = {
            "blocking": (sdk(Client, cluster.url), _SETTLED, _WRITING),
            "async": (sdk(AsyncClient, cluster.url), _SETTLED, _WRITING),
            "sdk-grpc": (sdk(Client, cluster.grpc_url), _SETTLED, _WRITING),
            "grpc": (plain_grpc, _SETTLED, ("read", "put")),
            "redis": (redis([gateway]), (*_SETTLED, "read_settled_collection"), _WRITING),
            "collections": (redis([gateway]), (), _COLLECTIONS),
            "near": (sdk(Client, cluster.url, near_cache="1MiB"), ("read_settled", "read"), ()),
        }
        for name, (way, reads, writes) in ways.items():
            if reads:
                yield f"{name}-reader", *way, reads
            if writes:
                self.writers.append(f"{name}-writer")
                yield f"{name}-writer", *way, writes
        yield _STRAY, *redis(others[::-1], timeout=0.7), ("read", "read_collection")

    async def _drive(self, name, kind, new_client, actions):
        caller = kind(new_client(), name, self.keys, self.history, self.steps, random.Random(name))
        try:
            while not self._stopping.is_set():
                for action in actions:
                    await getattr(caller, action)()
                    await asyncio.sleep(_PAUSE)
        finally:
            await caller.close()

    def _with_patience(self, on_strings, on_collection):
        history = History(calls=self.history.calls, serials=self.history.serials)
        gateway = self._cluster.node_ids[0]
        with connect(self._cluster._url_of([gateway])) as cache:
            asyncio.run(on_strings(Recorder(history, "patient", cache)))
        groups = self.keys.collections | self.keys.settled_collections
        with contextlib.closing(RedisClient(self._cluster.redis_addresses, PATIENCE)) as client:
            for key, group in groups.items():
                RedisRecorder(history, "patient", client).send(on_collection(key, group))
        assert history.errors == []


@contextlib.contextmanager
def lossless_load(cluster):
    """Load throughout the block. Afterwards its history must show nothing stale, and no loss."""
    load = ReplicaLoad(cluster)
    load.store()
    with load.running():
        load.wait_for_writes()
        yield load
        load.wait_for_writes()
    load.assert_nothing_lost()


def assert_none(steps):
    assert not steps, "\n".join([f"{len(steps)} steps, such as", *map(str, steps[:12])])
