"""A loopback TCP proxy whose links can be cut and mended.

A cut is silent, as in a real network: nothing is refused, and what was sent arrives after the
mending, however late.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, Self

from google.protobuf.message import DecodeError

from rjcache._net.addresses import split_address
from rjcache._net.framing import MAX_HELLO, FrameReader, FrameTooLarge
from rjcache.v1.node_pb2 import Hello

# The end of a link at which every caller without a name is.
CLIENTS = "clients"
_RECEIVE_SIZE = 2**16

Link = frozenset[str]


@dataclass(frozen=True)
class Route:
    target: str
    # The names of the link's ends. With no caller, each connection's `Hello` gives it.
    callee: str
    caller: str | None = None


class Proxy:
    """Runs on a thread of its own until it is closed."""

    def __init__(self) -> None:
        self._routes: dict[str, Route] = {}
        self._cuts: dict[Link, asyncio.Event] = {}
        self._sockets = contextlib.ExitStack()
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="proxy", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def forward(self, address: str, route: Route) -> None:
        """Listen at `address`. Given again, it sends new connections by the new route."""
        self._run(self._forward(address, route))

    def cut(self, one: str, other: str) -> None:
        """Stop all traffic between these two ends, whichever of them called."""
        self._run(self._cut(frozenset((one, other))))

    def mend(self) -> None:
        """Undo every cut."""
        self._run(self._mend())

    def close(self) -> None:
        if self._loop.is_closed():
            return
        self._run(self._end_tasks())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._sockets.close()

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _forward(self, address: str, route: Route) -> None:
        if address not in self._routes:
            listener = self._sockets.enter_context(socket.create_server(split_address(address)))
            listener.setblocking(False)
            self._spawn(self._accept(listener, address))
        self._routes[address] = route

    async def _cut(self, link: Link) -> None:
        self._cuts.setdefault(link, asyncio.Event())

    async def _mend(self) -> None:
        while self._cuts:
            self._cuts.popitem()[1].set()

    async def _end_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _accept(self, listener: socket.socket, address: str) -> None:
        while True:
            with contextlib.suppress(ConnectionError):
                near, _ = await self._loop.sock_accept(listener)
                self._spawn(self._relay(near, self._routes[address]))

    async def _relay(self, near: socket.socket, route: Route) -> None:
        broken = contextlib.suppress(OSError, EOFError, DecodeError, FrameTooLarge)
        with near, socket.socket() as far, broken:
            for end in (near, far):
                end.setblocking(False)
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            caller, greeting = (route.caller, b"") if route.caller else await self._greeting(near)
            link = frozenset((caller, route.callee))
            await self._until_whole(link)
            await self._loop.sock_connect(far, split_address(route.target))
            await self._loop.sock_sendall(far, greeting)
            async with asyncio.TaskGroup() as pumps:
                pumps.create_task(self._pump(near, far, link))
                pumps.create_task(self._pump(far, near, link))

    async def _greeting(self, near: socket.socket) -> tuple[str, bytes]:
        """Who is calling, and the bytes that were read to find out."""
        reader, received = FrameReader(MAX_HELLO), b""
        while (message := reader.take()) is None:
            if not (data := await self._loop.sock_recv(near, _RECEIVE_SIZE)):
                raise EOFError
            reader.feed(data)
            received += data
        return Hello.FromString(message).caller or CLIENTS, received

    async def _pump(self, source: socket.socket, sink: socket.socket, link: Link) -> None:
        """Each direction ends by itself, so that a failed send cannot lose a node's goodbye."""
        with contextlib.suppress(OSError):
            while data := await self._loop.sock_recv(source, _RECEIVE_SIZE):
                if self._passes(data, source, sink, link):
                    await self._until_whole(link)
                    await self._loop.sock_sendall(sink, data)
        await self._until_whole(link)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def _passes(self, data: bytes, source: socket.socket, sink: socket.socket, link: Link) -> bool:
        """For a subclass that loses some of the traffic."""
        return True

    async def _until_whole(self, link: Link) -> None:
        while mended := self._cuts.get(link):
            await mended.wait()
