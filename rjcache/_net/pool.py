"""The idle connections of a blocking client.

Threads share it with no lock, which an interruption could leave held. A connection belongs to
whoever popped it.
"""

import math
from collections import deque
from os import getpid

from rjcache._core.limits import LONG_IDLE
from rjcache._net.connection import Connection
from rjcache._net.failures import IDLE_CHECK, TRUSTED_IDLE

# To each address. Those beyond this many are left from a burst, and are soon closed.
_KEPT = 8
_SPARE_IDLE = 3.0
_TRIM_INTERVAL = 1.0


class Pool:
    def __init__(self) -> None:
        # By address, with the last used at the right.
        self.idle: dict[str, deque[Connection]] = {}
        self.pid = getpid()
        self.next_trim = 0.0

    def take(self, address: str, now: float) -> Connection | None:
        if self.pid != getpid():
            # This closes only the child's copies.
            self.close()
            self.pid = getpid()
        if now > self.next_trim:
            self.next_trim = now + _TRIM_INTERVAL
            self._close_older(now - TRUSTED_IDLE)
            self._close_older(now - _SPARE_IDLE, keep=_KEPT)
        while True:
            try:
                connection = self.idle[address].pop()
            except LookupError:
                return None
            if now - connection.used_at <= IDLE_CHECK or not connection.has_ended():
                return connection
            connection.socket.close()

    def give_back(self, connection: Connection, now: float) -> None:
        connection.used_at = now
        self.idle.setdefault(connection.address, deque()).append(connection)

    def distrust(self, address: str, now: float) -> None:
        """What broke one connection, such as a firewall's loss of state, broke its siblings."""
        _close_older(self.idle.get(address, deque()), math.inf, 0)
        self._close_older(now - LONG_IDLE)

    def close(self) -> None:
        self._close_older(math.inf)

    def _close_older(self, cutoff: float, keep: int = 0) -> None:
        for address, idle in self.idle.copy().items():
            _close_older(idle, cutoff, keep)
            # Addresses come and go with the nodes.
            if not idle:
                self.idle.pop(address, None)


def _close_older(idle: deque[Connection], cutoff: float, keep: int) -> None:
    try:
        while len(idle) > keep and idle[0].used_at < cutoff:
            idle.popleft().socket.close()
    except IndexError:
        return  # Other threads took the rest.
