"""`get_or_compute`: one caller in the cluster computes a missing value, and the rest wait."""

import contextlib
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from rjcache._client.operations import Operations
from rjcache._client.options import Default, Key, Ttl
from rjcache._core.keys import qualify
from rjcache._core.limits import FILL_LEASE
from rjcache._core.runtime import Clock
from rjcache._errors import CacheError, Unavailable
from rjcache.v1 import node_pb2 as pb

log = logging.getLogger("rjcache")

HEARTBEAT_INTERVAL = FILL_LEASE / 4
# Waiters ask again instead of parking requests at the home, where they would be in others' way.
_SHORTEST_PAUSE = 0.005
_LONGEST_PAUSE = 0.25

Heartbeat = Callable[[], Awaitable[None]]
# Calls a heartbeat every HEARTBEAT_INTERVAL for as long as its block runs.
RunHeartbeat = Callable[[Heartbeat], contextlib.AbstractContextManager[None]]


class Filler:
    def __init__(self, operations: Operations, clock: Clock, run_heartbeat: RunHeartbeat) -> None:
        self._options = operations.options
        self._operations = operations
        self._send = operations.send
        self._clock = clock
        self._run_heartbeat = run_heartbeat

    async def get_or_compute(
        self, key: Key, compute: Callable[[], Awaitable[Any]], ttl: Ttl | Default, wait: float
    ) -> Any:
        options, qualified = self._options, qualify(self._options.prefix, key)
        lasts = options.ttl(ttl)
        if not wait >= 0:
            raise ValueError(f"wait must be 0 or more seconds, not {wait}")
        got = await self._operations.fetch(qualified)
        if isinstance(got, tuple):
            options.counters.hits += 1
            return options.codec.decode(*got)

        claim = got or await self._claim(qualified, wait)
        if isinstance(claim, Unavailable):
            self._operations.note_miss(claim)
            return await compute()
        if claim.outcome == pb.OUTCOME_DONE:
            options.counters.hits += 1
            return options.codec.decode(claim.value, claim.encoding)
        options.counters.misses += 1
        if claim.outcome == pb.OUTCOME_TAKEN:
            return await compute()
        return await self._fill(key, qualified, claim.version, compute, lasts)

    async def _claim(self, key: bytes, wait: float) -> pb.Result | Unavailable:
        start = self._clock.now()
        while True:
            claim = await self._send(pb.OP_CLAIM, key, None)
            waited = self._clock.now() - start
            if (
                isinstance(claim, Unavailable)
                or claim.outcome != pb.OUTCOME_TAKEN
                or waited >= wait
            ):
                return claim
            pause = min(max(waited / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            await self._clock.sleep(min(pause, wait - waited))

    async def _fill(
        self,
        given: Key,
        key: bytes,
        token: int,
        compute: Callable[[], Awaitable[Any]],
        ttl: float | None,
    ) -> Any:
        async def keep(lease: float = FILL_LEASE) -> None:
            # A right that is not kept, or not given up, lapses by itself.
            with contextlib.suppress(CacheError):
                await self._send(pb.OP_KEEP_FILL, key, pb.Write(expect=token, ttl=lease))

        try:
            with self._run_heartbeat(keep):
                value = await compute()
            data, encoding = self._options.codec.encode(value)
        except GeneratorExit:
            raise
        except BaseException:
            await keep(0)
            raise
        write = pb.Write(value=data, encoding=encoding, ttl=ttl, expect=token)
        answer = await self._send(pb.OP_FILL, key, write)
        if isinstance(answer, Unavailable):
            self._options.counters.failed_writes += 1
        elif answer.outcome == pb.OUTCOME_TOO_LARGE:
            log.warning("the value for %.60r is %d bytes, too large to cache", given, len(data))
        return value
