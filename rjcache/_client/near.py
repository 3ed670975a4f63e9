"""A client's near cache, which belongs to one process."""

import logging
from os import getpid
from typing import NamedTuple

from rjcache._core.near.cache import NearCache
from rjcache._core.routing.network import Network
from rjcache._core.sizes import parse_size
from rjcache._net.access import Access
from rjcache._net.clocks import BlockingClock
from rjcache._net.listener import Listener

log = logging.getLogger("rjcache")


class _Started(NamedTuple):
    pid: int
    cache: NearCache
    listener: Listener


class PerProcess:
    """A forked child starts with no copy and no lease: it would not hear the parent's recalls."""

    def __init__(self, size: int, access: Access, timeout: float) -> None:
        self._size = size
        self._access = access
        self._timeout = timeout
        self._started = self._start()

    def here(self) -> NearCache:
        pid, cache, _ = self._started
        # Not a hook, since servers written in C fork without running Python's.
        if pid != getpid():
            self._started = _, cache, _ = self._start()
        return cache

    async def close(self, network: Network) -> None:
        """A later read starts afresh."""
        (pid, cache, listener), self._started = self._started, self._start()
        if pid == getpid():
            await cache.close(network)
            listener.wake()

    def _start(self) -> _Started:
        listener = Listener(self._access, self._timeout)
        return _Started(getpid(), NearCache(BlockingClock(), self._size, listener.listen), listener)


def new_near_cache(
    size: int | str | None, access: Access, timeout: float, *, over_grpc: bool
) -> PerProcess | None:
    if isinstance(size, bool) or not isinstance(size, int | str | None):
        raise TypeError(f'near_cache is bytes or a size such as "64MiB", not {type(size).__name__}')
    size = parse_size(size) if isinstance(size, str) else size or 0
    if size < 0:
        raise ValueError(f"near_cache cannot be negative, and is {size}")
    if size and over_grpc:
        log.warning(
            "the near cache keeps no copies, as gRPC cannot carry their recalls: "
            "use a rjcache:// URL"
        )
    return PerProcess(size, access, timeout) if size and not over_grpc else None
