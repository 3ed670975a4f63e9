"""The direct transport on blocking sockets.

A caller has a connection to itself for the length of a call, and one that did not finish its call
is closed. So a late reply can never reach a later call.
"""

import functools
import select
import socket
from collections import deque
from collections.abc import Callable, Sequence
from os import getpid, write
from time import monotonic

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure, Sendable, parse_reply
from rjcache._net.access import Access, check_welcome
from rjcache._net.addresses import split_address
from rjcache._net.failures import GOODBYE, IDLE_CHECK, LINK_ERRORS, failure_from
from rjcache._net.framing import (
    LENGTH_SIZE,
    MAX_HELLO,
    MAX_REPLY,
    frame,
    frame_length,
    pack_length,
)
from rjcache.v1 import node_pb2 as pb

_RECEIVE_SIZE = 2**16
# A reply that has already arrived is worth reading even when another node used up the time.
_LEAST_WAIT = 0.005
_FORGET_AFTER = 60.0
# It has no id, so its status comes first.
_GOODBYE_BEGINS = pb.Reply(status=pb.STATUS_GOODBYE).SerializeToString()


class _Connection:
    def __init__(self, address: str, access: Access, deadline: float) -> None:
        host, port = split_address(address)
        context = access.ssl_context
        self.socket = socket.create_connection((host, port), _time_left(deadline))
        self._limit = MAX_HELLO
        self.is_spent = False
        self.timeout = 0.0
        self.used_at = 0.0
        try:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context:
                self.socket.settimeout(_time_left(deadline))
                name = access.server_name(host)
                self.socket = context.wrap_socket(self.socket, server_hostname=name)
            self.wait_at_most(_time_left(deadline))
            self.socket.sendall(frame(access.hello().SerializeToString()))
            check_welcome(pb.Reply.FromString(bytes(self.read_on(b"", deadline))), address)
        except BaseException:
            self.socket.close()
            raise
        self._limit = MAX_REPLY
        # A socket with a timeout asks the system for room before it sends. An idle one has room.
        self.send_some: Callable[[bytes], int] = (
            self.socket.send if context else functools.partial(write, self.socket.fileno())
        )

    def __del__(self) -> None:
        if hasattr(self, "socket"):
            self.socket.close()

    def has_ended(self) -> bool:
        """Whatever an idle connection has to read is a goodbye or its end."""
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        return bool(poll.poll(0))

    def fail(self, error: BaseException, address: str, *, sent: bool) -> Failure:
        """`sent` is whether all of the frame left. A node applies only whole ones."""
        self.socket.close()
        return failure_from(error, address, sent=sent)

    def read_on(self, data: bytes, deadline: float) -> bytes | memoryview:
        """The whole of a message that begins with `data`."""
        deadline = max(deadline, monotonic() + _LEAST_WAIT)
        while len(data) < LENGTH_SIZE:
            data += self._read_exactly(b"", 1, deadline)
        length = frame_length(data, 0, self._limit)
        if len(data) >= LENGTH_SIZE + length:
            # Only a goodbye can follow a reply.
            self.is_spent = len(data) > LENGTH_SIZE + length
            return data[LENGTH_SIZE : LENGTH_SIZE + length]
        return self._read_exactly(data[LENGTH_SIZE:], length, deadline)

    def _read_exactly(self, start: bytes, length: int, deadline: float) -> memoryview:
        whole, filled = memoryview(bytearray(length)), len(start)
        whole[:filled] = start
        while filled < length:
            self.wait_at_most(_time_left(deadline))
            if not (received := self.socket.recv_into(whole[filled:])):
                raise EOFError
            filled += received
        return whole

    def wait_at_most(self, timeout: float) -> None:
        self.timeout = timeout
        self.socket.settimeout(timeout)


class BlockingDirect:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._idle: dict[str, deque[_Connection]] = {}
        self._pid = getpid()

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        return (await self.call_all([(member, request)]))[0]

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        # Every node has its request before any is waited for.
        pending = []
        for member, request in calls:
            now, timeout = monotonic(), request.timeout
            sent = self._send(member.address, request.SerializeToString(), timeout, now)
            pending.append((member.address, sent, now + timeout))
        return [
            sent if isinstance(sent, Failure) else parse_reply(self._receive(address, sent, ends))
            for address, sent, ends in pending
        ]

    def exchange(
        self, address: str, message: bytes, timeout: float, now: float
    ) -> bytes | memoryview | Failure:
        """As `call`, but on bytes, and no coroutine. `now` is from `time.monotonic`.

        The usual case is written out: a connection in recent use, and a reply in one piece.
        """
        try:
            idle = self._idle[address]
            connection = idle.pop()
        except LookupError:
            return self._exchange_in_steps(address, message, timeout, now)
        if (
            now - connection.used_at > IDLE_CHECK
            or timeout != connection.timeout
            or self._pid != getpid()
        ):
            idle.append(connection)
            return self._exchange_in_steps(address, message, timeout, now)
        framed, sent, data = pack_length(len(message)) + message, False, None
        try:
            if (taken := connection.send_some(framed)) < len(framed):
                connection.socket.sendall(memoryview(framed)[taken:])
            else:
                sent = True
                data = connection.socket.recv(_RECEIVE_SIZE)
        except LINK_ERRORS as error:
            return connection.fail(error, address, sent=sent)
        if data is None:
            # Sending may have used up much of the time.
            return self._receive(address, connection, now + timeout)
        reply = data[LENGTH_SIZE:]
        if not data.startswith(pack_length(len(reply))) or reply.startswith(_GOODBYE_BEGINS):
            return self._receive(address, connection, now + timeout, data)
        connection.used_at = now
        idle.append(connection)
        return reply

    def close(self) -> None:
        """Dropping a connection closes it. After a fork that leaves the parent's end open."""
        self._idle = {}

    def _exchange_in_steps(
        self, address: str, message: bytes, timeout: float, now: float
    ) -> bytes | memoryview | Failure:
        sent = self._send(address, message, timeout, now)
        return sent if isinstance(sent, Failure) else self._receive(address, sent, now + timeout)

    def _send(
        self, address: str, message: bytes, timeout: float, now: float
    ) -> _Connection | Failure:
        if self._pid != getpid():
            self._idle, self._pid = {}, getpid()
        try:
            idle = self._idle[address]
            connection = idle.pop()
            while now - connection.used_at > IDLE_CHECK and connection.has_ended():
                connection = idle.pop()
        except LookupError:
            self._forget_unused(now)
            try:
                connection = _Connection(address, self._access, now + timeout)
                timeout = _time_left(now + timeout)
            except LINK_ERRORS as error:
                return failure_from(error, address, sent=False)
        try:
            if timeout != connection.timeout:
                connection.wait_at_most(timeout)
            connection.socket.sendall(frame(message))
        except LINK_ERRORS as error:
            return connection.fail(error, address, sent=False)
        return connection

    def _receive(
        self, address: str, connection: _Connection, ends: float, data: bytes | None = None
    ) -> bytes | memoryview | Failure:
        """`data` is the start of the reply, if that has been read."""
        try:
            if data is None:
                # Changing the timeout costs a system call, so a few milliseconds are let pass.
                if (left := ends - monotonic()) < connection.timeout - _LEAST_WAIT:
                    connection.wait_at_most(max(left, _LEAST_WAIT))
                data = connection.socket.recv(_RECEIVE_SIZE)
            reply = connection.read_on(data, ends)
        except LINK_ERRORS as error:
            return connection.fail(error, address, sent=True)
        if reply[:2] == _GOODBYE_BEGINS:
            return GOODBYE
        if connection.is_spent:
            return reply
        connection.used_at = monotonic()
        try:
            self._idle[address].append(connection)
        except KeyError:
            self._idle[address] = deque([connection])
        return reply

    def _forget_unused(self, now: float) -> None:
        """Addresses come and go with the nodes, and their sockets must not pile up."""
        for address, idle in list(self._idle.items()):
            if all(now - connection.used_at > _FORGET_AFTER for connection in idle.copy()):
                self._idle.pop(address, None)


def _time_left(deadline: float) -> float:
    left = deadline - monotonic()
    if left <= 0:
        raise TimeoutError
    return left
