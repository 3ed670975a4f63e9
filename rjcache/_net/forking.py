"""Getting gRPC through `fork`, or else failing with the cause where it would hang.

gRPC's own handlers cope with idle blocking channels. They deadlock on a call that another thread
has under way, and an asyncio channel leaves parent and child sharing one wake-up socket.
"""

import contextlib
import ctypes
import gc
import os
import threading
import weakref
from collections.abc import Iterator
from typing import TypeVar

from rjcache._errors import CacheError

C = TypeVar("C")

_SUPPORT = "GRPC_ENABLE_FORK_SUPPORT"


class _ForkGuard:
    def __init__(self) -> None:
        # Whether each is on asyncio.
        self._channels: weakref.WeakKeyDictionary[object, bool] = weakref.WeakKeyDictionary()
        self._supported = os.environ.get(_SUPPORT, "1").lower() in ("1", "true")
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
        with self._changed:
            self._channels[channel] = on_asyncio
            # gRPC may set a hook that halts calls, with its first channel. Later hooks run first.
            if not self._hooked:
                self._hooked = True
                os.register_at_fork(
                    before=self._before,
                    after_in_parent=self._in_parent,
                    after_in_child=self._in_child,
                )
        return channel

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """A fork waits for this block, which must not be nested, to end."""
        me = threading.get_ident()
        with self._changed:
            self._changed.wait_for(lambda: not self._forks)
            self._callers.add(me)
        try:
            yield
        finally:
            with self._changed:
                self._callers.discard(me)
                self._changed.notify_all()

    def _start_afresh(self) -> None:
        self._changed = threading.Condition()
        self._callers: set[int] = set()
        self._forks: set[int] = set()
        self._obstacle_for_child = ""

    def _before(self) -> None:
        with self._changed:
            self._forks.add(threading.get_ident())
            self._changed.wait_for(lambda: self._callers <= self._forks)
            if self._find_obstacle():
                # A closed channel holds on to gRPC until it is collected.
                gc.collect()
            self._obstacle_for_child = self._find_obstacle()

    def _in_parent(self) -> None:
        with self._changed:
            self._forks.discard(threading.get_ident())
            self._changed.notify_all()

    def _in_child(self) -> None:
        self._obstacle = self._obstacle or self._obstacle_for_child
        if self._obstacle:
            # Freeing one, even at exit, can wait for a thread that only the parent has.
            for channel in self._channels:
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(channel))
        self._start_afresh()

    def _find_obstacle(self) -> str:
        if any(self._channels.values()):
            return "an AsyncClient was open on gRPC"
        return (
            f"a client was open and {_SUPPORT} was off"
            if self._channels and not self._supported
            else ""
        )


fork_guard = _ForkGuard()
