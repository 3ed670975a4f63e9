"""TLS handshakes, a few at a time.

Each takes milliseconds, and the event loop would make all that are ready in one turn. A deploy's
burst of connections would then keep the node from renewing its lease.
"""

import asyncio
import contextlib
import select
import socket
import ssl
from collections.abc import Callable

from rjcache._daemon.servers import HANDSHAKE_WITHIN

_AT_ONCE = 8
# Only Linux can tell that a caller has hung up while its data is still unread.
_HUNG_UP: int = getattr(select, "POLLRDHUP", select.POLLHUP)


class Handshakes(asyncio.Protocol):
    """The protocol of every plain connection to one listener, until its handshake begins."""

    def __init__(
        self, context: ssl.SSLContext, new_connection: Callable[[], asyncio.BaseProtocol]
    ) -> None:
        self._context = context
        self._new_connection = new_connection
        self._places = asyncio.Semaphore(_AT_ONCE)
        self._under_way: set[asyncio.Task[None]] = set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # A transport cannot wait for data without reading it, so the socket is taken from it.
        with contextlib.closing(transport), contextlib.suppress(OSError):
            task = asyncio.create_task(self._admit(transport.get_extra_info("socket").dup()))
            self._under_way.add(task)
            task.add_done_callback(self._under_way.discard)

    async def _admit(self, connection: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with connection, contextlib.suppress(OSError):
            # A caller that says nothing must take no place from one that does.
            await _wait_for_data(connection)
            async with self._places:
                await asyncio.sleep(0)
            if not _has_hung_up(connection):
                await loop.connect_accepted_socket(
                    self._new_connection,
                    socket.socket(fileno=connection.detach()),
                    ssl=self._context,
                    ssl_handshake_timeout=HANDSHAKE_WITHIN,
                )


async def _wait_for_data(connection: socket.socket) -> None:
    loop, has_data = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(connection.fileno(), has_data.set)
    try:
        async with asyncio.timeout(HANDSHAKE_WITHIN):
            await has_data.wait()
    finally:
        loop.remove_reader(connection.fileno())


def _has_hung_up(connection: socket.socket) -> bool:
    """Or a long queue would spend all its time on callers that have given up."""
    poll = select.poll()
    poll.register(connection, _HUNG_UP)
    return bool(poll.poll(0))
