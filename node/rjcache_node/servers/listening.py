"""What the direct and the Redis listener do alike."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Mapping
from time import monotonic
from typing import TypeVar

from rjcache._daemon.guard import Guard
from rjcache._daemon.servers import listening_on
from rjcache_node.servers.handshakes import Handshakes
from rjcache_node.sharing.turns import Turns

# Seconds between looks for connections that are past their deadlines.
_DEADLINE_CHECK = 0.5
# Linux's own limit, by default. A caller that finds the backlog full tries again a second later.
_BACKLOG = 4096
_ACCEPTS_A_TURN = 128

_Connection = TypeVar("_Connection")


class Listener:
    def __init__(self, guard: Guard, new_connection: Callable[[], asyncio.BaseProtocol]) -> None:
        self._guard = guard
        self._new_protocol = new_connection
        self._sockets: list[socket.socket] = []
        self._opening: set[asyncio.Task[None]] = set()
        self._open = contextlib.ExitStack()

    async def listen(self, address: str) -> None:
        if context := self._guard.ssl_context():
            handshakes = Handshakes(context, self._new_protocol)
            self._new_protocol = lambda: handshakes
        with listening_on(address) as (host, port):
            server = await asyncio.get_running_loop().create_server(
                self._on_accepted, host, port, backlog=_BACKLOG
            )
        self._open.callback(server.close)
        # Handshakes are slower than accepts, so their queue is best left to the kernel to bound.
        if not context:
            self._sockets = [self._open.enter_context(each.dup()) for each in server.sockets]

    def close(self) -> None:
        self._open.close()

    def _on_accepted(self) -> asyncio.BaseProtocol:
        """The event loop accepts one in a turn, so on a busy node a queue would hardly move."""
        for listening in self._sockets:
            with contextlib.suppress(OSError):
                for _ in range(_ACCEPTS_A_TURN):
                    task = asyncio.create_task(self._take_over(listening.accept()[0]))
                    self._opening.add(task)
                    task.add_done_callback(self._opening.discard)
        return self._new_protocol()

    async def _take_over(self, connection: socket.socket) -> None:
        # The caller may have hung up already.
        with contextlib.suppress(OSError):
            await asyncio.get_running_loop().connect_accepted_socket(self._new_protocol, connection)


async def keep_deadlines(
    deadlines: Mapping[_Connection, float], time_out: Callable[[_Connection], None], turns: Turns
) -> None:
    while True:
        await asyncio.sleep(_DEADLINE_CHECK)
        now = monotonic()
        overdue = [connection for connection, due in deadlines.items() if due < now]
        while overdue:
            await turns.give_way()
            if deadlines.get(overdue[-1], now) < now:
                time_out(overdue[-1])
            overdue.pop()
