"""Writing straight to a connection's socket, which costs less than its transport. It is compiled.

Everything for the connection must go through here, so that nothing overtakes what is unsent.
"""

import asyncio
from typing import Any

import cython
from cython import Py_ssize_t
from cython.cimports.posix.unistd import write
from cython.cimports.rjcache_node.core.store.packed.records import Bytes


@cython.final
@cython.cclass
class SocketWriter:
    def __init__(self, transport: asyncio.Transport, holding: list[Any]) -> None:
        """`holding` is shared by a listener's writers, and lists those that hold something."""
        self._holding = holding
        self._transport = transport
        socket = transport.get_extra_info("socket")
        is_plain = socket is not None and transport.get_extra_info("sslcontext") is None
        self._socket = socket.fileno() if is_plain else -1
        self._may_have_unsent = False
        self._held: bytes | None = None

    def write_soon(self, data: bytes) -> None:
        """For a few kilobytes. They go once the loop has read from every connection that is ready.

        Written one by one between the reads, each reply would wake its reader anew.
        """
        if self._held is not None:
            self.flush()
        if self._socket < 0:
            self.write(data)
            return
        if not self._holding:
            asyncio.get_running_loop().call_soon(_flush_all, self._holding)
        self._holding.append(self)
        self._held = data

    @cython.ccall
    def flush(self) -> cython.void:
        data: bytes | None = self._held
        if data is not None:
            self._held = None
            taken: Py_ssize_t = self.offer(data)
            if taken < len(data):
                self.write(data[taken:])

    def close(self) -> None:
        """Its socket's number may now go to another."""
        self._socket, self._held = -1, None

    @cython.ccall
    def write(self, data: bytes | memoryview) -> cython.void:
        self.flush()
        self._may_have_unsent = True
        self._transport.write(data)

    @cython.cfunc
    def offer(self, data: bytes) -> Py_ssize_t:
        """Say how much the socket took. Errors are for the transport."""
        if self._may_have_unsent:
            # A failed write closes the socket, whose number may then go to another.
            transport = self._transport
            self._may_have_unsent = transport.is_closing() or transport.get_write_buffer_size() > 0
        if self._socket < 0 or self._may_have_unsent:
            return 0
        start: Bytes = data
        taken: Py_ssize_t = write(self._socket, start, len(data))
        return max(taken, 0)


def _flush_all(holding: list[Any]) -> None:
    writer: SocketWriter
    writers = holding[:]
    holding.clear()
    for writer in writers:
        writer.flush()
