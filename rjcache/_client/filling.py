"""`get_or_compute`: one caller in the cluster computes a missing value, and the rest wait."""

import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import ContextVar
from typing import Any, Protocol, Self

from rjcache._client.operations import Operations
from rjcache._client.options import Default, Key, Ttl
from rjcache._codec import Codec
from rjcache._core.keys import qualify
from rjcache._core.limits import FILL_LEASE
from rjcache._core.routing.delivery import Answer
from rjcache._errors import CacheError, Unavailable, ValueTooLarge
from rjcache._net.clocks import run_blocking
from rjcache.v1 import node_pb2 as pb

log = logging.getLogger("rjcache")

DEFAULT_WAIT = 30.0
HEARTBEAT_INTERVAL = FILL_LEASE / 4
# Waiters ask again instead of parking requests at the home, where they would be in others' way.
_SHORTEST_PAUSE = 0.005
_LONGEST_PAUSE = 0.25

# The keys that the calls around this one are computing. Each empties its own set when it ends,
# since a task that it started may keep a copy of the context.
_computing: ContextVar[tuple[set[bytes], ...]] = ContextVar("rjcache_computing", default=())

# Returns whether it is to be called again.
Heartbeat = Callable[[], Awaitable[bool]]


class Background(Protocol):
    """What a fill asks of threads, or of asyncio."""

    def now(self) -> float: ...

    async def sleep(self, seconds: float) -> None: ...

    def repeat(self, heartbeat: Heartbeat) -> Callable[[], object]:
        """Call it every HEARTBEAT_INTERVAL, until the function that this returns is called."""

    async def begin(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Wait for it, but not so long as to hold up a caller that has run out of time."""

    async def see_through(
        self, call: Awaitable[Answer], undo: Callable[[Answer], Awaitable[None]]
    ) -> Answer:
        """If the caller is cancelled, the call still finishes, and `undo` gets its answer."""


def check_wait(wait: float) -> float:
    if not wait >= 0:
        raise ValueError(f"wait must be 0 or more seconds, not {wait}")
    return wait


class Fill:
    """A block that must set `value` if it `is_missing`, and whose end stores that value.

    The computation is the block's body and not a callback, so that a recursive one has few frames
    of ours between its own.
    """

    def __init__(
        self,
        operations: Operations,
        background: Background,
        key: Key,
        ttl: Ttl | Default,
        wait: float,
        codec: Codec | None = None,
    ) -> None:
        self.value: Any = None
        self.is_missing = True
        self._operations = operations
        self._options = options = operations.options
        self._background = background
        self._given, self._key = key, qualify(options.prefix, key)
        self._ttl = options.ttl(ttl)
        self._wait = check_wait(wait)
        self._codec = codec or options.codec
        # Of the right to fill the key, if this call has it.
        self._token: int | None = None
        self._mark: set[bytes] = set()
        self._stop_heartbeat: Callable[[], object] = lambda: None

    async def __aenter__(self) -> Self:
        got = await self._operations.fetch(self._key)
        if isinstance(got, tuple) and self._read(*got) is None:
            return self
        claim = got if isinstance(got, Unavailable) else await self._read_or_claim()
        if claim is not None:
            self._operations.note_miss(claim)
            if (token := _token_in(claim)) is not None:
                self._hold(token)
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._token is None:
            return
        self.stop()
        if kind is None:
            await self._store(self._token)
        elif kind is not GeneratorExit:
            await self._background.begin(functools.partial(self._keep, self._token, 0))

    def __enter__(self) -> Self:
        return run_blocking(self.__aenter__())

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        run_blocking(self.__aexit__(kind))

    def _hold(self, token: int) -> None:
        self._token = token
        self._mark.add(self._key)
        _computing.set((*filter(None, _computing.get()), self._mark))

        async def heartbeat() -> bool:
            if self._mark:
                await self._keep(token, FILL_LEASE)
            return bool(self._mark)

        self._stop_heartbeat = self._background.repeat(heartbeat)

    def stop(self) -> None:
        """The block's end does this. A blocking caller repeats it, in case of an interruption."""
        self._mark.clear()
        self._stop_heartbeat()

    def _read(self, data: bytes, encoding: int) -> CacheError | None:
        """Takes it as the value, or returns why it cannot be read."""
        try:
            self.value = self._codec.decode(data, encoding)
        except CacheError as error:
            if self._options.strict:
                raise
            return error
        self.is_missing = False
        self._options.counters.hits += 1
        return None

    async def _read_or_claim(self) -> Answer | None:
        """None if the value has been read. An entry that cannot be is removed, once."""
        for may_remove in (True, False):
            claim = await self._claim()
            if isinstance(claim, Unavailable) or claim.outcome != pb.OUTCOME_DONE:
                break
            if (error := self._read(claim.value, claim.encoding)) is None:
                return None
            if may_remove:
                log.warning("computing %.60r again, as %s", self._given, error)
                # By its version, so as to spare whatever has been written since.
                removal = pb.Write(ttl=0, expect=claim.version)
                await self._operations.send(pb.OP_REPLACE, self._key, removal)
        return claim

    async def _claim(self) -> Answer:
        # It would be waiting for itself.
        wait = 0 if any(self._key in keys for keys in _computing.get()) else self._wait
        start = self._background.now()
        while True:
            asking = self._operations.send(pb.OP_CLAIM, self._key, None)
            claim = await self._background.see_through(asking, self._give_back)
            waited = self._background.now() - start
            if (
                isinstance(claim, Unavailable)
                or claim.outcome != pb.OUTCOME_TAKEN
                or waited >= wait
            ):
                return claim
            pause = min(max(waited / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            await self._background.sleep(min(pause, wait - waited))

    async def _give_back(self, claim: Answer) -> None:
        if (token := _token_in(claim)) is not None:
            await self._keep(token, 0)

    async def _keep(self, token: int, lease: float) -> None:
        try:
            await self._operations.send(
                pb.OP_KEEP_FILL, self._key, pb.Write(expect=token, ttl=lease)
            )
        except CacheError:
            return  # A right that is not kept, or not given up, lapses by itself.

    async def _store(self, token: int) -> None:
        try:
            data, encoding = self._codec.encode(self.value)
        except BaseException:
            await self._keep(token, 0)
            raise
        write = pb.Write(value=data, encoding=encoding, ttl=self._ttl, expect=token)
        answer = await self._operations.send(pb.OP_FILL, self._key, write)
        try:
            self._operations.check(answer, self._given, self._key, len(data))
        except (Unavailable, ValueTooLarge) as error:
            self._options.log_dropped_write(error)


def _token_in(claim: Answer) -> int | None:
    if isinstance(claim, Unavailable) or claim.outcome != pb.OUTCOME_MISS:
        return None
    return claim.version
