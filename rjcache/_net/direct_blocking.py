"""The direct transport on blocking sockets.

A caller has a connection to itself for the length of a call, and one that did not finish its call
is closed. So a late reply can never reach a later call.
"""

import os
import select
import socket
from collections import deque
from collections.abc import Sequence
from time import monotonic

from rjcache._core.ports import Failure, Sendable, parse_reply
from rjcache._core.ring import Member
from rjcache._net.access import Access, check_welcome
from rjcache._net.addresses import split_address
from rjcache._net.failures import GOODBYE, IDLE_CHECK, LINK_ERRORS, failure_from
from rjcache._net.framing import (
    LENGTH_SIZE,
    MAX_HELLO,
    MAX_REPLY,
    frame,
    frame_length,
    sole_message,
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
        self._timeout = 0.0
        self.used_at = 0.0
        try:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context:
                self.socket.settimeout(_time_left(deadline))
                name = access.server_name(host)
                self.socket = context.wrap_socket(self.socket, server_hostname=name)
            self.send(access.hello().SerializeToString(), _time_left(deadline))
            check_welcome(pb.Reply.FromString(bytes(self.receive(deadline))), address)
        except BaseException:
            self.socket.close()
            raise
        self._limit = MAX_REPLY

    def __del__(self) -> None:
        if hasattr(self, "socket"):
            self.socket.close()

    def has_ended(self) -> bool:
        """Whatever an idle connection has to read is a goodbye or its end."""
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        return bool(poll.poll(0))

    def send(self, message: bytes, timeout: float) -> None:
        if timeout != self._timeout:
            self._wait_at_most(timeout)
        self.socket.sendall(frame(message))

    def receive(self, deadline: float) -> bytes | memoryview:
        # Changing the timeout costs a system call, so a few milliseconds are let pass.
        if (left := deadline - monotonic()) < self._timeout - _LEAST_WAIT:
            self._wait_at_most(max(left, _LEAST_WAIT))
        data = self.socket.recv(_RECEIVE_SIZE)
        message = sole_message(data)
        return self._read_on(data, deadline) if message is None else message

    def _read_on(self, data: bytes, deadline: float) -> bytes | memoryview:
        """The whole of a message that came in parts."""
        deadline = max(deadline, monotonic() + _LEAST_WAIT)
        while len(data) < LENGTH_SIZE:
            data += self._read_exactly(b"", 1, deadline)
        length = frame_length(data, 0, self._limit)
        if len(data) > LENGTH_SIZE + length:
            # Only a goodbye can follow a reply.
            self.is_spent = True
            return data[LENGTH_SIZE : LENGTH_SIZE + length]
        return self._read_exactly(data[LENGTH_SIZE:], length, deadline)

    def _read_exactly(self, start: bytes, length: int, deadline: float) -> memoryview:
        whole, filled = memoryview(bytearray(length)), len(start)
        whole[:filled] = start
        while filled < length:
            self._wait_at_most(_time_left(deadline))
            if not (received := self.socket.recv_into(whole[filled:])):
                raise EOFError
            filled += received
        return whole

    def _wait_at_most(self, timeout: float) -> None:
        self._timeout = timeout
        self.socket.settimeout(timeout)


class BlockingDirect:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._idle: dict[str, deque[_Connection]] = {}
        self._pid = os.getpid()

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
        """As `call`, but on bytes, and no coroutine. `now` is from `time.monotonic`."""
        sent = self._send(address, message, timeout, now)
        return sent if type(sent) is Failure else self._receive(address, sent, now + timeout)

    def close(self) -> None:
        """Dropping a connection closes it. After a fork that leaves the parent's end open."""
        self._idle = {}

    def _send(
        self, address: str, message: bytes, timeout: float, now: float
    ) -> _Connection | Failure:
        if self._pid != os.getpid():
            self._idle, self._pid = {}, os.getpid()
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
            connection.send(message, timeout)
        except LINK_ERRORS as error:
            connection.socket.close()
            # Not all of the frame left, and a node applies only whole ones.
            return failure_from(error, address, sent=False)
        return connection

    def _receive(
        self, address: str, connection: _Connection, ends: float
    ) -> bytes | memoryview | Failure:
        try:
            reply = connection.receive(ends)
        except LINK_ERRORS as error:
            connection.socket.close()
            return failure_from(error, address, sent=True)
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
