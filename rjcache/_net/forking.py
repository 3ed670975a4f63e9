"""Getting gRPC through `fork`, or else failing with the cause where it would hang.

gRPC's own handlers cope with idle blocking channels. They deadlock on a call that another thread
has under way, and an asyncio channel leaves parent and child sharing one wake-up socket.
"""

import ctypes
import gc
import os
import threading
import time
import weakref
from typing import TypeVar

from rjcache._errors import CacheError

C = TypeVar("C")

_SUPPORT = "GRPC_ENABLE_FORK_SUPPORT"
_POLL_INTERVAL = 0.001
# How far past its timeout a call may run.
_OVERRUN = 2.0


class _Calling:
    """Not a generator, whose end could come long after an interrupted call's."""

    def __init__(self, callers: dict[int, float], forks: set[int], timeout: float) -> None:
        self._callers = callers
        self._forks = forks
        self._timeout = timeout

    def __enter__(self) -> None:
        # A caller and a fork each sign in before they look for the other, so one sees the other.
        while True:
            self._callers[threading.get_ident()] = time.monotonic() + self._timeout + _OVERRUN
            if not self._forks:
                return
            self.__exit__()
            time.sleep(_POLL_INTERVAL)

    def __exit__(self, *_: object) -> None:
        self._callers.pop(threading.get_ident(), None)


class _ForkGuard:
    """It has no lock, which an interruption could leave held."""

    def __init__(self) -> None:
        # Whether each is on asyncio.
        self._channels: dict[weakref.ref[object], bool] = {}
        self.is_supported = os.environ.get(_SUPPORT, "1").lower() in ("1", "true")
        self._obstacle = ""
        self._hooked = False
        self._start_afresh()

    def check(self) -> None:
        if self._obstacle:
            raise CacheError(
                f"gRPC cannot work in this process, which was forked while {self._obstacle}: "
                "close the client before the fork, or use a rjcache:// URL"
            )

    def track(self, channel: C, *, on_asyncio: bool) -> C:
        for gone in [each for each in list(self._channels) if each() is None]:
            self._channels.pop(gone, None)
        self._channels[weakref.ref(channel)] = on_asyncio
        # gRPC may set a hook that halts calls, with its first channel. Later hooks run first.
        # It does no harm if two threads both set ours.
        if not self._hooked:
            os.register_at_fork(
                before=self._before, after_in_parent=self._in_parent, after_in_child=self._in_child
            )
            self._hooked = True
        return channel

    def calling(self, timeout: float) -> _Calling:
        """A fork waits for this block, which must not be nested, to end or to outlast `timeout`."""
        return _Calling(self._callers, self._forks, timeout)

    def _start_afresh(self) -> None:
        # By thread: when its call must be over, even if it was interrupted and never said so.
        self._callers: dict[int, float] = {}
        self._forks: set[int] = set()
        self._obstacle_for_child = ""

    def _before(self) -> None:
        self._forks.add(threading.get_ident())
        while any(
            thread not in self._forks and ends > time.monotonic()
            for thread, ends in self._callers.copy().items()
        ):
            time.sleep(_POLL_INTERVAL)
        if self._find_obstacle():
            # A closed channel holds on to gRPC until it is collected.
            gc.collect()
        self._obstacle_for_child = self._find_obstacle()

    def _in_parent(self) -> None:
        self._forks.discard(threading.get_ident())

    def _in_child(self) -> None:
        self._obstacle = self._obstacle or self._obstacle_for_child
        if self._obstacle:
            # Freeing one, even at exit, can wait for a thread that only the parent has.
            for channel in list(self._channels):
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(channel()))
        self._start_afresh()

    def _find_obstacle(self) -> str:
        alive = [kind for channel, kind in self._channels.copy().items() if channel() is not None]
        if any(alive):
            return "an AsyncClient was open on gRPC"
        if alive and not self.is_supported:
            return f"a client was open and {_SUPPORT} was off"
        return ""


fork_guard = _ForkGuard()
