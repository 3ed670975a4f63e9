"""Keeping a forked child off its parent's connections.

A greenlet that is in a call lives on in the child, and so does an event loop. Either would take a
reply from the shared socket, and the parent could then take a later reply for the one it awaits.
"""

import _socket
import os
import weakref

# Not `os.close`, which gevent puts off until later.
from posix import close
from typing import NamedTuple, Protocol


class _HasDescriptor(Protocol):
    def fileno(self) -> int:
        """-1 once it is closed."""


class _Unshared(NamedTuple):
    socket: weakref.ref[_HasDescriptor]
    opened: os.stat_result

    def still_has(self, descriptor: int) -> bool:
        """A program that becomes a daemon closes descriptors behind their objects' backs."""
        if (socket := self.socket()) is None or socket.fileno() != descriptor:
            return False
        try:
            return os.path.samestat(os.fstat(descriptor), self.opened)
        except OSError:
            return False


# By descriptor, so that a new one replaces the old with no finalizer to be interrupted.
_unshared: dict[int, _Unshared] = {}


def keep_from_children(socket: _HasDescriptor) -> None:
    """A child will find it connected to nothing."""
    descriptor = socket.fileno()
    _unshared[descriptor] = _Unshared(weakref.ref(socket), os.fstat(descriptor))


def _cut_off_in_child() -> None:
    inherited = [number for number, each in _unshared.copy().items() if each.still_has(number)]
    _unshared.clear()
    if not inherited:
        return
    # The process may have no descriptor to spare.
    close(inherited[0])
    # Unlike a socket whose peer has gone, this raises no SIGPIPE.
    unconnected = _socket.socket(_socket.AF_UNIX).detach()
    # Their objects keep the numbers. Closing those would change an epoll set that the parent uses.
    for descriptor in set(inherited) - {unconnected}:
        os.dup2(unconnected, descriptor, inheritable=False)
    if unconnected not in inherited:
        close(unconnected)


os.register_at_fork(after_in_child=_cut_off_in_child)
