"""A client's near cache, which belongs to one process."""

import atexit
import logging
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass

from rjcache._core.near.cache import NearCache
from rjcache._core.routing.network import Network
from rjcache._core.sizes import parse_size
from rjcache._net.access import Access
from rjcache._net.clocks import BlockingClock
from rjcache._net.listener import Listener
from rjcache._net.same_process import same_process_check

log = logging.getLogger("rjcache")

# Less would hold next to nothing, and is more likely a number of MiB with no unit.
_SMALLEST = 4096
_living: "weakref.WeakSet[PerProcess]" = weakref.WeakSet()


@dataclass(frozen=True, slots=True)
class _Started:
    is_ours: Callable[[], object]
    cache: NearCache
    listener: Listener


class PerProcess:
    """A forked child starts with no copy and no lease: it would not hear the parent's recalls."""

    def __init__(self, size: int, access: Access, timeout: float) -> None:
        self._size = size
        self._access = access
        self._timeout = timeout
        self.started = self._start()
        _living.add(self)

    def __del__(self) -> None:
        """Or a client that is dropped unclosed would leave a thread and sockets for a while."""
        if hasattr(self, "started") and not sys.is_finalizing():
            _abandon(self.started)

    def here(self) -> NearCache:
        started = self.started
        if not started.is_ours():
            self.started = started = self._start()
        return started.cache

    async def close(self, network: Network) -> None:
        """A later read starts afresh."""
        started, self.started = self.started, self._start()
        if started.is_ours():
            await started.cache.close(network)
            started.listener.wake()

    def close_at_exit(self) -> None:
        started, self.started = self.started, self._start()
        _abandon(started)
        started.listener.wait_for_its_end()

    def _start(self) -> _Started:
        listener = Listener(self._access, self._timeout)
        cache = NearCache(BlockingClock(), self._size, listener.listen)
        return _Started(same_process_check(), cache, listener)


def _abandon(started: _Started) -> None:
    """It does not block, and leaves the listener to tell the homes."""
    if started.is_ours():
        started.cache.end()
        started.listener.wake()


@atexit.register
def _close_all() -> None:
    """So that no writer waits for a process that has exited. Django never closes its clients."""
    for near in list(_living):
        near.close_at_exit()


def new_near_cache(
    size: int | str | None, access: Access, timeout: float, *, over_grpc: bool
) -> PerProcess | None:
    if isinstance(size, bool) or not isinstance(size, int | str | None):
        raise TypeError(f'near_cache is bytes or a size such as "64MiB", not {type(size).__name__}')
    size = parse_size(size) if isinstance(size, str) else size or 0
    if size < 0:
        raise ValueError(f"near_cache cannot be negative, and is {size}")
    if size and not _SMALLEST <= size <= sys.maxsize:
        raise ValueError(
            f'near_cache is a size of at least 4 KiB that memory can hold, such as "64MiB", '
            f"and not {size:,} bytes"
        )
    if size and over_grpc:
        log.warning(
            "the near cache keeps no copies, as gRPC cannot carry their recalls: "
            "use a rjcache:// URL"
        )
    return PerProcess(size, access, timeout) if size and not over_grpc else None
