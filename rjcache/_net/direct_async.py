"""The direct transport on asyncio: one connection to each node, shared by all calls."""

import asyncio
from collections.abc import Sequence
from os import getpid
from typing import cast

from rjcache._core.cluster.ring import Member
from rjcache._core.limits import LONG_IDLE
from rjcache._core.routing.network import Failure, Sendable
from rjcache._core.routing.plain_messages import with_id
from rjcache._errors import Unauthorized
from rjcache._net import clocks
from rjcache._net.access import Access, check_welcome
from rjcache._net.addresses import split_address
from rjcache._net.failures import GOODBYE, LINK_ERRORS, TRUSTED_IDLE, failure_from
from rjcache._net.framing import MAX_HELLO, MAX_REPLY, FrameReader, frame
from rjcache._net.unshared import keep_from_children
from rjcache.v1 import node_pb2 as pb

TIMED_OUT = Failure("timed out", maybe_applied=True)
_BUSY = Failure("timed out", maybe_applied=True, is_busy=True)
_NOT_CONNECTED = Failure("timed out", maybe_applied=False)
_CLOSED = Failure("the connection was closed", maybe_applied=True)
_CONNECT_WITHIN = 2.0

_Waiter = asyncio.Future[pb.Reply | Failure]


def _settle(waiter: _Waiter, outcome: pb.Reply | Failure) -> None:
    if not waiter.done():
        waiter.set_result(outcome)


class Connection(asyncio.Protocol):
    """Replies are matched by id, so one that comes late finds no waiter and is dropped."""

    def __init__(self, address: str, dialled_by: int) -> None:
        self._address = address
        self._dialled_by = dialled_by
        self._loop = asyncio.get_running_loop()
        self._reader = FrameReader(MAX_HELLO)
        self._waiters: dict[int, _Waiter] = {}
        self._next_id = 0
        self._heard_at = self.used_at = clocks.now()
        self.is_open = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._dialled_by != getpid() or self._transport.is_closing():
            self.close()
            return
        keep_from_children(self)
        self.is_open = True

    def fileno(self) -> int:
        transport = self._transport
        return -1 if transport.is_closing() else int(transport.get_extra_info("socket").fileno())

    def connection_lost(self, exc: Exception | None) -> None:
        self._break(exc or EOFError())

    def data_received(self, data: bytes) -> None:
        try:
            self._heard_at = clocks.now()
            self._reader.feed(data)
            while (message := self._reader.take()) is not None:
                self._take(pb.Reply.FromString(message))
        except (KeyboardInterrupt, SystemExit):
            # These end the loop. The stream may have been left in the middle of a frame.
            self.close()
            raise
        except BaseException as error:
            self._break(error)

    async def greet(self, hello: pb.Hello) -> Failure | None:
        welcome = await self._exchange(0, hello.SerializeToString(), _CONNECT_WITHIN)
        if isinstance(welcome, Failure):
            return Failure(welcome.cause, maybe_applied=False)
        check_welcome(welcome, self._address)
        self._reader.limit = MAX_REPLY
        return None

    async def call(self, request: Sendable, timeout: float) -> pb.Reply | Failure:
        id_ = self._next_id = self._next_id + 1
        began = self.used_at = clocks.now()
        reply = await self._exchange(id_, with_id(request.SerializeToString(), id_), timeout)
        return self.judge(reply, began, timeout)

    def judge(self, reply: pb.Reply | Failure, began: float, timeout: float) -> pb.Reply | Failure:
        """What the end of a call shows of the link, and of the node."""
        if not self.is_open or (reply is TIMED_OUT and self._heard_at <= began):
            self.retire()
        # Only what it sent lately counts, since it may have frozen during the wait.
        return _BUSY if reply is TIMED_OUT and self._heard_at > began + timeout / 2 else reply

    def retire(self) -> None:
        """The link may be dead. Calls already on it keep their time; new ones get a new link."""
        self.is_open = False
        if not self.is_awaited():
            self.close()

    def is_awaited(self) -> bool:
        return bool(self._waiters)

    def close(self) -> None:
        self._end(_CLOSED)

    async def _exchange(self, id_: int, message: bytes, timeout: float) -> pb.Reply | Failure:
        if not self.is_open or self._transport.is_closing():
            return Failure("it closed the connection", maybe_applied=False)
        waiter: _Waiter = self._loop.create_future()
        self._waiters[id_] = waiter
        timer = self._loop.call_later(timeout, _settle, waiter, TIMED_OUT)
        try:
            self._transport.write(frame(message))
            return await waiter
        finally:
            timer.cancel()
            del self._waiters[id_]

    def _take(self, reply: pb.Reply) -> None:
        if reply.status == pb.STATUS_GOODBYE:
            self._end(GOODBYE)
        elif waiter := self._waiters.get(reply.id):
            _settle(waiter, reply)

    def _break(self, error: BaseException) -> None:
        failure = _CLOSED
        try:
            failure = failure_from(error, self._address, 0, sent=True)
        except BaseException as foreign:
            # The loop would only log it. The callers are the nearest that it has to an owner.
            if not (waiting := [each for each in self._waiters.values() if not each.done()]):
                self._loop.call_exception_handler({"message": "interrupted", "exception": foreign})
            for waiter in waiting:
                waiter.set_exception(foreign)
        finally:
            self._end(failure)

    def _end(self, failure: Failure) -> None:
        self.is_open = False
        self._transport.abort()
        for waiter in self._waiters.values():
            _settle(waiter, failure)


class AsyncDirect:
    _connection_type = Connection

    def __init__(self, access: Access) -> None:
        self._access = access
        self._connections: dict[str, Connection] = {}
        self._dialling: dict[str, asyncio.Task[Connection | Failure | Unauthorized]] = {}
        self._pid = getpid()

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        if self._pid != getpid():
            self._pid = getpid()
            await self.close()
        address, timeout = member.address, request.timeout
        connection = self._connections.get(address)
        if connection is not None and clocks.now() - connection.used_at > TRUSTED_IDLE:
            connection.retire()
        if connection is not None and connection.is_open:
            reply = await connection.call(request, timeout)
            if reply is TIMED_OUT or reply is _BUSY:
                self._retire_idle()
            return reply

        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        if (dialling := self._dialling.get(address)) is None or dialling.done():
            dialling = self._dialling[address] = loop.create_task(self._dial(address))
            dialling.add_done_callback(lambda _: self._dialling.pop(address, None))
        await asyncio.wait([dialling], timeout=timeout)
        if not dialling.done() or dialling.cancelled() or loop.time() >= deadline:
            return _NOT_CONNECTED
        dialled = dialling.result()
        if isinstance(dialled, Unauthorized):
            raise Unauthorized(*dialled.args)
        if isinstance(dialled, Failure):
            return dialled
        return await dialled.call(request, deadline - loop.time())

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        if len(calls) == 1:
            return [await self.call(*calls[0])]
        return await asyncio.gather(*(self.call(member, request) for member, request in calls))

    async def close(self) -> None:
        for dialling in list(self._dialling.values()):
            dialling.cancel()
        for connection in self._connections.values():
            connection.close()
        self._connections = {}
        # Transports let go of their sockets on the loop's next turn.
        await asyncio.sleep(0)

    def _retire_idle(self) -> None:
        """What silenced one connection, such as a firewall's loss of state, may have hit others."""
        cutoff = clocks.now() - LONG_IDLE
        for connection in self._connections.values():
            if connection.is_open and connection.used_at < cutoff:
                connection.retire()

    async def _dial(self, address: str) -> Connection | Failure | Unauthorized:
        """The error is returned, since every caller may have stopped waiting for it."""
        try:
            try:
                return await self._connect(address)
            except LINK_ERRORS as error:
                return failure_from(error, address, 0, sent=False)
        except Unauthorized as error:
            return error

    async def _connect(self, address: str) -> Connection | Failure:
        access, pid = self._access, getpid()
        host, port = split_address(address)
        async with asyncio.timeout(_CONNECT_WITHIN):
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: self._connection_type(address, pid),
                host,
                port,
                ssl=access.ssl_context,
                server_hostname=access.server_name(host),
            )
        try:
            failure = await connection.greet(access.hello())
        except BaseException:
            connection.close()
            raise
        if failure:
            connection.close()
            return failure
        self._connections = {key: old for key, old in self._connections.items() if old.is_open}
        self._connections[address] = connection
        return connection
