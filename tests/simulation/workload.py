"""Clients that run every operation on a few keys, and record what they see."""

import itertools

from rjcache import Unavailable
from rjcache._client.filling import Fill
from rjcache._core.collections import NotAValue
from rjcache._core.keys import qualify
from rjcache._tools.chaos.call import LINEAGE, SUFFIX, UNKNOWN, RecordedCall
from rjcache._tools.chaos.collection_mix import CollectionMix
from rjcache._tools.chaos.recording import as_recorded, types_named
from rjcache.v1 import node_pb2 as pb
from tests.simulation.network import Socket
from tests.simulation.redis_callers import RedisCaller

REGISTERS = [f"r{number}" for number in range(12)]
COUNTERS = [f"c{number}" for number in range(3)]
# Redis clients make collections of these. Other clients read, overwrite and delete them.
COLLECTIONS = [f"k{number}" for number in range(4)]
KEYS = REGISTERS + COUNTERS + COLLECTIONS
_WEIGHTS = {
    "get": 36, "put": 20, "get_many": 8, "put_many": 5, "incr": 8, "replace": 5, "add": 4,
    "delete": 5, "delete_many": 1, "touch": 3, "clear": 0.5, "get_or_compute": 8,
    "delete_prefix": 2, "at_once": 3, "reconnect": 2, "append": 4, "keep_ttl": 4,
    "on_a_collection": 6,
}  # fmt: skip
_ON_A_COLLECTION = {
    "get": 7, "get_many": 1, "get_or_compute": 2, "put": 1, "add": 1, "touch": 1, "delete": 0.5,
}  # fmt: skip
# What several tasks of one client do at once, so that their calls are merged.
_MERGED = ("get", "put", "add", "incr", "delete", "touch", "get_or_compute", "append", "keep_ttl")
_COMPUTE_TIMES = (0.01, 0.2, 0.6)
# Room for three copies, or for all.
_NEAR_SIZES = (1700, 2**20, 2**20)


class _Background:
    """No simulated compute outlasts a fill's lease, and no caller is cancelled."""

    def __init__(self, process):
        self.now, self.sleep = process.now, process.sleep

    def repeat(self, _heartbeat):
        return lambda: None

    def begin(self, work):
        return work()

    def see_through(self, call, _undo):
        return call


def _as_for_redis(op, write):
    """The same write, by the operation that the Redis protocol has for it."""
    if op == pb.OP_ADD:
        write.conditions.append(pb.CONDITION_ABSENT)
    elif op == pb.OP_INCR:
        write.edit = pb.EDIT_ADD_INTEGER
    twins = {pb.OP_ADD: pb.OP_SET, pb.OP_INCR: pb.OP_EDIT, pb.OP_TOUCH: pb.OP_EXPIRE}
    return twins.get(op, op), write


async def append(cache, key):
    """As a released node sends Redis's APPEND. Returns the new length."""
    write = pb.Write(edit=pb.EDIT_APPEND, value=SUFFIX.encode())
    return (await send(cache, pb.OP_EDIT, key, write)).size


async def keep_ttl(cache, key, value):
    """As a released node sends SET with XX and KEEPTTL. Returns whether the key was there."""
    write = pb.Write(value=value.encode(), conditions=[pb.CONDITION_PRESENT], keep_ttl=True)
    return (await send(cache, pb.OP_SET, key, write)).outcome == pb.OUTCOME_DONE


async def send(cache, op, key, write=None):
    """An operation for which the SDK has no method."""
    qualified = qualify(cache.options.prefix, key)
    return cache.check(await cache.send(op, qualified, write), key, qualified, 0)


class Workload:
    def __init__(self, cluster, clients, hot=False, near=False, redis_callers=0):
        # Most reads, and some of the writes, go to these.
        self.hot_keys = [REGISTERS[0], REGISTERS[1], COUNTERS[0]] if hot else []
        self.history = []
        self.errors = []
        self.is_over = False
        self._kernel = cluster.kernel
        self.numbers = itertools.count(1)
        self.collections = CollectionMix(COLLECTIONS, self.numbers)
        # One client has no near cache even so.
        self.clients = [
            SimulatedClient(self, cluster, f"client-{n}", near and n > 0) for n in range(clients)
        ]
        self.redis_callers = [
            RedisCaller(self, cluster, f"redis-{n}", REGISTERS, COUNTERS)
            for n in range(redis_callers)
        ]

    def new_value(self):
        return f"v{next(self.numbers)}"

    def finish(self):
        """A write that is still under way is not in the history, though its value may be."""
        self.is_over = True
        callers = self.clients + self.redis_callers
        assert self._kernel.run_until(lambda: all(each.is_idle for each in callers), within=10)


class SimulatedClient:
    def __init__(self, workload, cluster, name, has_near_cache):
        self._workload = workload
        self._kernel = cluster.kernel
        self._rng = rng = cluster.rng
        self._cluster = cluster
        self.process = cluster.new_process(name)
        self._has_near_cache = has_near_cache
        self._writes_as_redis = name.endswith(("0", "2"))
        self._timeout = rng.choice([0.3, 1.0])
        self._connect()
        self._pace = rng.choice([0.04, 0.1, 0.3]) * (1.5 if workload.hot_keys else 1)
        self._versions = {}
        # By encoded value: its key, the value, and when its compute began.
        self._computed = {}
        # Set while several compute at once, so that their fills go in one batch.
        self._compute_time = None
        self.process.spawn(self._run())
        if has_near_cache:
            self.process.spawn(self._keep_rereading())

    def _connect(self):
        async def send_noting_fills(op, key, write):
            if self._writes_as_redis:
                op, write = _as_for_redis(op, write)
            start, answer = self._kernel.time, await send(op, key, write)
            failed = isinstance(answer, Unavailable)
            if op == pb.OP_FILL and (not failed or answer.maybe_applied):
                name, value, began = self._computed.pop(write.value)
                result = UNKNOWN if failed else None
                self._record("fill", name, start, result, value=value, computing_from=began)
            return answer

        cluster, merging, self._near = self._cluster, self._rng.random() < 0.5, None
        if self._has_near_cache:
            self._near = cluster.near_cache(self.process, self._rng.choice(_NEAR_SIZES))
        self._cache = cluster.connect(self.process, self._timeout, merging, self._near)
        send, self._cache.send = self._cache.send, send_noting_fills

    async def _run(self):
        while True:
            self.is_idle = True
            await self.process.sleep(self._rng.expovariate(1 / self._pace))
            if self._workload.is_over:
                return
            self.is_idle = False
            (name,) = self._rng.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
            await getattr(self, name)()
            for _ in range(2) if (hot := self._workload.hot_keys) else ():
                await self.get(self._rng.choice([hot[0], *hot]))

    async def _keep_rereading(self):
        """As another thread would, also while this client's other calls wait."""
        keys = [REGISTERS[0], *self._rng.sample(KEYS, 3)]
        pace = self._rng.choice([0.05, 0.1, 0.4])
        while not self._workload.is_over:
            key = self._rng.choice(keys)
            await self._one("get", key, self._cache.get(key, None))
            await self.process.sleep(self._rng.expovariate(1 / pace))

    async def reconnect(self):
        """A new client takes the ring of whichever node it meets first."""
        old = self._near
        self._connect()
        if old and self._rng.random() < 0.5:
            await old.close(Socket(self._cluster.wires, self.process))

    async def at_once(self):
        name = self._rng.choice(_MERGED)
        among = COUNTERS if name == "incr" else self._rng.sample(REGISTERS, 3)
        if name == "get_or_compute":
            await self.process.gather([self.delete(key) for key in among])
        self._compute_time = self._rng.choice(_COMPUTE_TIMES)
        # Four of three keys always have one twice, and a batch without that must be sent too.
        keys = self._rng.choice([among, self._rng.choices(among, k=4)])
        await self.process.gather([getattr(self, name)(key) for key in keys])
        self._compute_time = None

    async def on_a_collection(self):
        (name,) = self._rng.choices(list(_ON_A_COLLECTION), list(_ON_A_COLLECTION.values()))
        await getattr(self, name)(self._rng.choice(COLLECTIONS))

    async def get(self, key=None):
        key = key or self._rng.choice(REGISTERS + COUNTERS)

        async def read():
            if self._rng.random() < 0.6:
                return await self._cache.get(key, None)
            if found := await self._cache.get_versioned(key):
                self._versions[key] = found
            return found and found.value

        await self._one("get", key, read())

    async def put(self, key=None):
        key, value, ttl = key or self._rng.choice(REGISTERS), self._value(), self._ttl()
        await self._one("put", key, self._cache.put(key, value, ttl), value=value, ttl=ttl)

    async def add(self, key=None):
        key, value, ttl = key or self._rng.choice(REGISTERS), self._value(), self._ttl()
        await self._one("add", key, self._cache.add(key, value, ttl), value=value, ttl=ttl)

    async def append(self, key=None):
        key = key or self._rng.choice(REGISTERS)
        await self._one("append", key, append(self._cache, key), value=SUFFIX)

    async def keep_ttl(self, key=None):
        key, value = key or self._rng.choice(REGISTERS), self._value()
        await self._one("keep_ttl", key, keep_ttl(self._cache, key, value), value=value)

    async def replace(self):
        if known := [key for key in self._versions if key in REGISTERS]:
            key, value = self._rng.choice(known[-3:]), self._value()
            expected, version = self._versions.pop(key)
            call = self._cache.replace(key, value, version, None)
            await self._one("replace", key, call, value=value, expected=as_recorded(expected))

    async def delete(self, key=None):
        key = key or self._rng.choice(REGISTERS + COUNTERS[:1])
        await self._one("delete", key, self._cache.delete(key))

    async def touch(self, key=None):
        key, ttl = key or self._rng.choice(REGISTERS), self._ttl()
        await self._one("touch", key, self._cache.touch(key, ttl), ttl=ttl)

    async def incr(self, key=None):
        key, initial = key or self._rng.choice(COUNTERS), next(self._workload.numbers) * LINEAGE
        await self._one("incr", key, self._cache.incr(key, 1, initial, None), value=initial)

    async def get_or_compute(self, key=None):
        key, start, value = key or self._rng.choice(REGISTERS), self._kernel.time, self._value()

        async def read_or_compute():
            async with Fill(self._cache, _Background(self.process), key, None, 0.3) as fill:
                if fill.is_missing:
                    began = self._kernel.time
                    await self.process.sleep(self._compute_time or self._rng.choice(_COMPUTE_TIMES))
                    self._computed[value.encode()] = key, value, began
                    fill.value = value
            return fill.value

        found, error = await self._attempt(read_or_compute(), key)
        if not error and found != value:
            self._record("get", key, start, found)

    async def get_many(self, collection=None):
        keys, start = self._rng.choices(REGISTERS + COUNTERS, k=6), self._kernel.time
        if collection:
            keys[self._rng.randrange(len(keys))] = collection
        found, error = await self._attempt(self._cache.get_many(keys), collection)
        for key in [] if error else dict.fromkeys(keys):
            self._record("get", key, start, found.get(key))

    async def put_many(self):
        values = {key: self._value() for key in self._rng.sample(REGISTERS, 4)}
        await self._many("put", values, self._cache.put_many(values, None))

    async def delete_many(self):
        keys = self._rng.choices(REGISTERS, k=3)
        # Which of them were there is not told, so each is like a clear of that key.
        await self._many("clear", dict.fromkeys(keys), self._cache.delete_many(keys))

    async def clear(self):
        start = self._kernel.time
        _, error = await self._attempt(self._cache.clear())
        for key in KEYS:
            self._record("clear", key, start, UNKNOWN if error else None)

    async def delete_prefix(self):
        prefix = self._rng.choice(["r", "r1", "r1", "c0", "k0", *REGISTERS[:6]])
        start = self._kernel.time
        _, error = await self._attempt(self._cache.delete_prefix(prefix))
        for key in KEYS:
            if key.startswith(prefix):
                self._record("clear", key, start, UNKNOWN if error else None)

    async def _one(self, kind, key, call, **fields):
        start = self._kernel.time
        result, error = await self._attempt(call, key if kind == "get" else None)
        if not error or (isinstance(error, Unavailable) and error.maybe_applied):
            self._record(kind, key, start, UNKNOWN if error else result, **fields)

    async def _many(self, kind, values, call):
        start = self._kernel.time
        _, error = await self._attempt(call)
        for key, value in values.items():
            failed = error and key in error.keys
            if not failed or error.maybe_applied:
                self._record(kind, key, start, UNKNOWN if failed else None, value=value)

    async def _attempt(self, call, key_read=None):
        start = self._kernel.time
        try:
            return await call, None
        except Unavailable as error:
            self._workload.errors.append(f"{self._kernel.time:.4f} {error}")
            return None, error
        except NotAValue as error:
            assert key_read
            self._record("type", key_read, start, types_named(error))
            return None, error

    def _record(self, kind, key, start, result, **fields):
        result = as_recorded(result)
        call = RecordedCall(
            key, kind, start, self._kernel.time, result, client=self.process.name, **fields
        )
        self._workload.history.append(call)

    def _value(self):
        return self._workload.new_value()

    def _ttl(self):
        return self._rng.choice([None, None, None, 0.3, 2.0])
