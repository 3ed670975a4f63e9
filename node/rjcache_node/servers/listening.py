"""What the direct and the Redis listener do alike."""

import asyncio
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

_Connection = TypeVar("_Connection")


async def listen(
    address: str, guard: Guard, new_connection: Callable[[], asyncio.BaseProtocol]
) -> asyncio.Server:
    context, loop = guard.ssl_context(), asyncio.get_running_loop()
    handshakes = context and Handshakes(context, new_connection)
    with listening_on(address) as (host, port):
        return await loop.create_server(
            lambda: handshakes or new_connection(), host, port, backlog=_BACKLOG
        )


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
