"""Loopback ports that stay free between being chosen and being used."""

import random
import socket
from pathlib import Path

from rjcache._errors import CacheError

HOST = "127.0.0.1"
_CANDIDATES = range(10_000, 30_000)
_TRIES = 1000


class Ports:
    """Claims each TCP port by holding the UDP port of the same number.

    Other clusters see that claim, in this process or another, and it ends with its holder.
    """

    def __init__(self) -> None:
        self._claims: list[socket.socket] = []
        ephemeral = _ephemeral_range()
        # The kernel could give an ephemeral port to any outgoing connection in the meantime.
        self._candidates = [port for port in _CANDIDATES if port not in ephemeral] or _CANDIDATES

    def reserve(self) -> str:
        """A free address, as `host:port`."""
        # Not the shared generator, which tests seed.
        chooser = random.SystemRandom()
        for _ in range(_TRIES):
            port = chooser.choice(self._candidates)
            if self.claim(port):
                return f"{HOST}:{port}"
        raise CacheError(f"found no free port on {HOST} in {_TRIES} tries")

    def claim(self, port: int) -> bool:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind((HOST, port))
            socket.create_server((HOST, port)).close()
        except OSError:
            claim.close()
            return False
        self._claims.append(claim)
        return True

    def close(self) -> None:
        while self._claims:
            self._claims.pop().close()


def _ephemeral_range() -> range:
    try:
        low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    except (OSError, ValueError):
        low, high = 32_768, 65_535
    return range(low, high + 1)
