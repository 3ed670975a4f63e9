"""Callers of each kind, for a load in which no entry may vanish.

key          what is done to it
settled      only read, and so must always hit
value        put and read
counter      incremented and read
lock         taken, and released by whoever got it
collection   added to, taken from and read; half of them are large
"""

import itertools
import time
import uuid
from typing import NamedTuple

import grpc

from rjcache import Unavailable
from rjcache._client.results import Counters
from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.collection import COLLECTION_TYPES
from rjcache._tools.chaos.recording import History, Recorder
from rjcache._tools.chaos.redis_members import Group
from rjcache._tools.chaos.redis_recording import RedisRecorder
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from tests.support.replica_cluster import key_for_each_pair

LARGE = 2000
# Seconds. Longer than any test, so that no expiry can excuse a loss.
TTL = 3600.0


class Keys:
    """Each pair of a home and a replica has one of each role."""

    def __init__(self, ring, serials):
        def spread(role):
            return key_for_each_pair(ring, f"{run}:{role}")

        def groups(role):
            return {
                key: Group(type, next(serials), LARGE if (place + turn) % 2 else 3)
                for turn, type in enumerate(COLLECTION_TYPES)
                for place, key in enumerate(spread(f"{role}-{type}"))
            }

        run = uuid.uuid4().hex[:8]
        self.settled, self.values = spread("settled"), spread("value")
        self.counters, self.locks = spread("counter"), spread("lock")
        # With the members that each starts with.
        self.collections, self.settled_collections = groups("collection"), groups("settled")
        self.strings = [*self.settled, *self.values, *self.counters, *self.locks]


class Step(NamedTuple):
    caller: str
    key: str
    # "read", "change" for a write that always changes its key, or "write" for any other.
    kind: str
    start: float
    end: float
    error: str


class Caller:
    """Its calls go into the shared history, and also into `steps`, with what came of each."""

    def __init__(self, name, keys, history, steps, rng):
        self.name = name
        self._keys = keys
        # Its own errors, so that each is known to be of the step that it has just made.
        self._history = History(calls=history.calls, serials=history.serials)
        self._steps = steps
        self._rng = rng
        self._turns = {}

    def _next(self, purpose, keys):
        """Each key in turn, in an order of its own."""
        if purpose not in self._turns:
            self._turns[purpose] = itertools.cycle(self._rng.sample(list(keys), len(keys)))
        return next(self._turns[purpose])

    async def _step(self, kind, key, call):
        errors, start = self._history.errors, time.monotonic()
        errors.clear()
        await call
        error = errors[0].message if errors else ""
        self._steps.append(Step(self.name, key, kind, start, time.monotonic(), error))
        return not error

    def _has_taken(self, lock):
        mine = (call for call in reversed(self._history.calls) if call.client == self.name)
        last = next(mine)
        return last.key == lock and last.result is True and last.value


class SdkCaller(Caller):
    def __init__(self, client, *arguments):
        super().__init__(*arguments)
        self._cache = Recorder(self._history, self.name, client)

    async def read_settled(self):
        key = self._next("settled", self._keys.settled)
        await self._step("read", key, self._cache.get(key))

    async def read_all_settled(self):
        await self._step("read", self._keys.settled[0], self._cache.get_many(self._keys.settled))

    async def read(self):
        key = self._next("read", self._keys.values + self._keys.counters + self._keys.locks)
        await self._step("read", key, self._cache.get(key))

    async def put(self):
        key = self._next("put", self._keys.values)
        await self._step("change", key, self._cache.put(key, TTL))

    async def count(self):
        key = self._next("count", self._keys.counters)
        await self._step("change", key, self._cache.incr(key))

    async def lock(self):
        key = self._next("lock", self._keys.locks)
        if await self._step("write", key, self._cache.add(key, TTL)) and self._has_taken(key):
            await self._step("write", key, self._cache.delete(key))

    async def close(self):
        await self._cache.close()


class RedisCaller(Caller):
    def __init__(self, client, *arguments):
        super().__init__(*arguments)
        self._client = client
        self._redis = RedisRecorder(self._history, self.name, client)
        self._added = {}

    async def read_settled(self):
        await self._send("read", redis.get(self._next("settled", self._keys.settled)))

    async def read_all_settled(self):
        await self._send("read", redis.mget(self._keys.settled))

    async def read(self):
        key = self._next("read", self._keys.values + self._keys.counters + self._keys.locks)
        await self._send("read", redis.get(key))

    async def put(self):
        key = self._next("put", self._keys.values)
        await self._send("change", redis.set_(key, self._history.new_value(), TTL))

    async def count(self):
        await self._send("change", redis.incr(self._next("count", self._keys.counters)))

    async def lock(self):
        key, token = self._next("lock", self._keys.locks), self._history.new_value()
        if await self._send("write", redis.set_nx(key, token, TTL)) and self._has_taken(key):
            await self._send("write", redis.release(key, token), key)

    async def read_settled_collection(self):
        await self._read_collection("settled collection", self._keys.settled_collections)

    async def read_collection(self):
        await self._read_collection("collection", self._keys.collections)

    async def change_collection(self):
        key = self._next("change", self._keys.collections)
        group = Group(self._keys.collections[key].type, next(self._history.serials), 2)
        added = self._added.setdefault(key, [])
        if len(added) > 1:
            await self._send("write", collections.remove(key, added.pop(0)))
        if await self._send("change", collections.insert(key, group)):
            added.append(group)

    async def close(self):
        self._client.close()

    async def _read_collection(self, purpose, groups):
        key = self._next(purpose, groups)
        if groups[key].size == LARGE:
            await self._send("read", collections.contains(key, groups[key]))
        else:
            await self._send("read", collections.read(key, groups[key].type))

    async def _send(self, kind, request, key=None):
        async def send():
            self._redis.send(request)

        return await self._step(kind, key or request.keys[0], send())


class PlainGrpc:
    """The `Cache` service of one node, with as much of a client's face as a recorder needs."""

    def __init__(self, address, timeout):
        self.counters = Counters()
        self._channel = grpc.insecure_channel(address)
        self._stub = cache_pb2_grpc.CacheStub(self._channel)
        self._timeout = timeout

    def get(self, key):
        reply = self._call(self._stub.Get, cache_pb2.GetRequest(key=key.encode()))
        return reply.value if reply.found else None

    def get_many(self, keys):
        reply = self._call(self._stub.GetMany, cache_pb2.GetManyRequest(keys=map(str.encode, keys)))
        return {item.key.decode(): item.value for item in reply.items}

    def put(self, key, value, ttl):
        request = cache_pb2.PutRequest(key=key.encode(), value=value.encode(), ttl=ttl)
        self._call(self._stub.Put, request, maybe_applied=True)

    def close(self):
        self._channel.close()

    def _call(self, method, request, *, maybe_applied=False):
        try:
            return method(request, self._timeout)
        except grpc.RpcError as error:
            raise Unavailable(error.details(), maybe_applied=maybe_applied) from None
