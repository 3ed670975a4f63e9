"""What the direct and the Redis listener do alike."""

import asyncio
from collections.abc import Callable

from rjcache._daemon.guard import Guard
from rjcache._daemon.servers import HANDSHAKE_WITHIN, listening_on

# Seconds between looks for connections that are past their deadlines.
DEADLINE_CHECK = 0.5


async def listen(
    address: str, guard: Guard, new_connection: Callable[[], asyncio.Protocol]
) -> asyncio.Server:
    context = guard.ssl_context()
    with listening_on(address) as (host, port):
        return await asyncio.get_running_loop().create_server(
            new_connection,
            host,
            port,
            backlog=1024,
            ssl=context,
            ssl_handshake_timeout=HANDSHAKE_WITHIN if context else None,
        )
