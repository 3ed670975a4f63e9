"""A small Redis client. Real ones may send a command again by themselves, and this never does."""

import contextlib
import socket
from collections.abc import Callable, Iterator, Sequence

from rjcache._net.addresses import split_address
from rjcache._tools.chaos.redis_wire import Reply, encoded, read_reply


class Connection:
    """Raises `OSError` when it is lost or times out, and is of no more use then."""

    def __init__(self, address: str, timeout: float) -> None:
        self.address = address
        self._socket = socket.create_connection(split_address(address), timeout)
        self._input = self._socket.makefile("rb")

    def exchange(self, commands: Sequence[Sequence[str]]) -> Iterator[Reply]:
        """Sends them all at once, and gives each reply as it comes."""
        self._socket.sendall(b"".join(map(encoded, commands)))
        for _ in commands:
            yield read_reply(self._input)

    def close(self) -> None:
        self._input.close()
        self._socket.close()


class RedisClient:
    """Moves on when its connection is lost, as behind a Service, but stays with a silent node."""

    def __init__(self, addresses: Callable[[], Sequence[str]], timeout: float) -> None:
        """`addresses` gives the running nodes', in order of preference."""
        self._addresses = addresses
        self._timeout = timeout
        self._connection: Connection | None = None

    def connect(self) -> bool:
        """Whether it has a connection, old or new."""
        for address in () if self._connection else self._addresses():
            try:
                self._connection = Connection(address, self._timeout)
                # A proxy accepts for a node that is not listening, too.
                if list(self._connection.exchange([["PING"]])) == [b"PONG"]:
                    break
            except OSError:
                pass
            self.close()
        return self._connection is not None

    def exchange(self, commands: Sequence[Sequence[str]]) -> Iterator[Reply]:
        """As a connection's, once `connect` has succeeded."""
        assert self._connection
        try:
            yield from self._connection.exchange(commands)
        except OSError as error:
            address = self._connection.address
            self.close()
            if isinstance(error, TimeoutError):
                # With no PING, so that a frozen node wakes to commands newer than what it holds.
                with contextlib.suppress(OSError):
                    self._connection = Connection(address, self._timeout)
            raise

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
