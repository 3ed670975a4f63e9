"""Keeping a forked child off its parent's connections.

A greenlet that is in a call lives on in the child, and so does an event loop. Either would take a
reply from the shared socket, and the parent could then take a later reply for the one it awaits.
"""

import _socket
import os
import weakref
from typing import Protocol


class _HasDescriptor(Protocol):
    def fileno(self) -> int:
        """-1 once it is closed."""


# By descriptor, so that a new one replaces the old with no finalizer to be interrupted.
_unshared: dict[int, weakref.ref[_HasDescriptor]] = {}


def keep_from_children(socket: _HasDescriptor) -> None:
    """A child will find that the other end has closed it."""
    _unshared[socket.fileno()] = weakref.ref(socket)


def _cut_off_in_child() -> None:
    inherited = [
        descriptor
        for descriptor, reference in _unshared.copy().items()
        if (socket := reference()) is not None and socket.fileno() == descriptor >= 0
    ]
    if not inherited:
        return
    ended, other_end = _socket.socketpair()
    other_end.close()
    for descriptor in inherited:
        # Not `close`, which could take the socket out of an epoll set that the parent shares.
        os.dup2(ended.fileno(), descriptor, inheritable=False)
    ended.close()


os.register_at_fork(after_in_child=_cut_off_in_child)
