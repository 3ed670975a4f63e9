"""The first and the last to see a connection's bytes, which are compiled beside a fast path."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from rjcache._net import clocks
from rjcache_node.core.fast_path.interface import FastPath, NoFastPath, SendLater
from rjcache_node.sharing.commons import Commons


class Receiver(Protocol):
    # Nothing is buffered or held up, so the next frame can be answered as it comes.
    is_clear: bool
    # How many replies the fast path holds for this connection, and how it is to send them.
    held: int
    send_later: SendLater
    # It is given each of those that cannot simply be written.
    on_held_reply: SendLater

    def connection_made(self, transport: asyncio.Transport) -> None: ...

    def connection_lost(self) -> None:
        """Let go of the connection, so that it is freed without a collection."""

    def data_received(self, data: bytes) -> None: ...

    def write(self, data: bytes | memoryview) -> None: ...


class Writer(Protocol):
    """`socket_writer` explains these."""

    def write(self, data: bytes | memoryview, /) -> None: ...

    def write_soon(self, data: bytes, /) -> None: ...

    def flush(self) -> None: ...

    def close(self) -> None: ...


class _ByTransport:
    def __init__(self, transport: asyncio.Transport) -> None:
        self.write = self.write_soon = transport.write

    def flush(self) -> None:
        pass

    def close(self) -> None:
        pass


class _PassingOn:
    is_clear = False
    held = 0
    send_later: SendLater = None
    on_held_reply: SendLater = None

    def __init__(self, in_general: Callable[[bytes], None]) -> None:
        self._in_general = in_general

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport

    def connection_lost(self) -> None:
        del self._in_general
        self.on_held_reply = None

    def data_received(self, data: bytes) -> None:
        self._in_general(data)

    def write(self, data: bytes | memoryview) -> None:
        self._transport.write(data)


def new_receiver(
    fast_path: FastPath,
    commons: Commons,
    in_general: Callable[[bytes], None],
    send_large: Callable[[bytes, bytes, int], None],
    on_timed: Callable[[float], None],
) -> Receiver:
    if isinstance(fast_path, NoFastPath):
        return _PassingOn(in_general)
    from rjcache_node.servers import receiver

    return receiver.Receiver(fast_path, commons, clocks.now, in_general, send_large, on_timed)


def new_writer(transport: asyncio.Transport, fast_path: FastPath, holding: list[Writer]) -> Writer:
    if isinstance(fast_path, NoFastPath):
        return _ByTransport(transport)
    from rjcache_node.servers.socket_writer import SocketWriter

    return SocketWriter(transport, holding)
