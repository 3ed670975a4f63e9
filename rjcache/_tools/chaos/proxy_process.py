"""A `Proxy` in a process of its own, for a cluster that this process puts under load.

On a thread here, it would wait for the GIL behind every client, at each read and write. On a busy
host all links would then stall for longer than a lease, which is a fault that nobody planned.
"""

import contextlib
import pickle
import subprocess
import sys
import threading
from typing import IO, cast

from rjcache._errors import CacheError
from rjcache._tools.chaos.proxy import Proxy, Route

_DONE = b"."


class ProxyProcess:
    """Its methods are those of `Proxy`. It ends when it is closed, or when this process does."""

    def __init__(self) -> None:
        # In a session of its own, so that Ctrl-C reaches only this process.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self._orders = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)
        self._lock = threading.Lock()

    def forward(self, address: str, route: Route) -> None:
        self._order("forward", address, route)

    def cut(self, one: str, other: str) -> None:
        self._order("cut", one, other)

    def mend(self) -> None:
        self._order("mend")

    def close(self) -> None:
        # Leaving the block closes the pipes, and waits.
        with self._process:
            self._process.kill()

    def _order(self, method: str, *arguments: object) -> None:
        with self._lock:
            try:
                self._orders.write(pickle.dumps((method, arguments)))
                answer = self._answers.read(len(_DONE))
            except BrokenPipeError:
                answer = b""
        if answer != _DONE:
            raise CacheError(f"the proxy's process ended with status {self._process.wait()}")


def _take_orders() -> None:
    with Proxy() as proxy, contextlib.suppress(EOFError):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            getattr(proxy, method)(*arguments)
            sys.stdout.buffer.write(_DONE)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _take_orders()
