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

from rjcache._core.ports import Failure
from rjcache._core.ring import Member
from rjcache._net.access import Access, check_welcome
from rjcache._net.addresses import split_address
from rjcache._net.failures import GOODBYE, IDLE_CHECK, LINK_ERRORS, failure_from
from rjcache._net.framing import MAX_HELLO, MAX_REPLY, FrameReader, frame
from rjcache.v1 import node_pb2 as pb

_RECEIVE_SIZE = 2**16
# A reply that has already arrived is worth reading even when another node used up the time.
_LEAST_WAIT = 0.005
_FORGET_AFTER = 60.0


class _Connection:
    def __init__(self, address: str, access: Access, deadline: float) -> None:
        host, port = split_address(address)
        context = access.ssl_context
        self.socket = socket.create_connection((host, port), _time_left(deadline))
        self._reader = FrameReader(MAX_HELLO)
        self._timeout = 0.0
        self.used_at = 0.0
        try:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context:
                self.socket.settimeout(_time_left(deadline))
                name = access.server_name(host)
                self.socket = context.wrap_socket(self.socket, server_hostname=name)
            self.send(access.hello().SerializeToString(), _time_left(deadline))
            check_welcome(self.receive(deadline), address)
        except BaseException:
            self.socket.close()
            raise
        self._reader.limit = MAX_REPLY

    def __del__(self) -> None:
        if hasattr(self, "socket"):
            self.socket.close()

    def is_usable(self, now: float) -> bool:
        """Whatever an idle connection has to read is a goodbye or its end."""
        if now - self.used_at < IDLE_CHECK:
            return True
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        return not poll.poll(0)

    def send(self, message: bytes, timeout: float) -> None:
        self._wait_at_most(timeout)
        self.socket.sendall(frame(message))

    def receive(self, deadline: float) -> pb.Reply:
        reader = self._reader
        message = reader.take() if reader.buffered else None
        while message is None:
            # Changing the timeout costs a system call, so a few milliseconds are let pass.
            left = deadline - monotonic()
            if left < self._timeout - _LEAST_WAIT:
                if left <= 0 and self._timeout <= 2 * _LEAST_WAIT:
                    raise TimeoutError
                self._wait_at_most(max(left, 2 * _LEAST_WAIT))
            data = self.socket.recv(_RECEIVE_SIZE)
            if not data:
                raise EOFError
            reader.feed(data)
            message = reader.take()
        return pb.Reply.FromString(message)

    def _wait_at_most(self, timeout: float) -> None:
        if timeout != self._timeout:
            self._timeout = timeout
            self.socket.settimeout(timeout)


class BlockingDirect:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._idle: dict[str, deque[_Connection]] = {}
        self._pid = os.getpid()

    async def call(self, member: Member, request: pb.Request) -> pb.Reply | Failure:
        now = monotonic()
        sent = self._send(member.address, request, now)
        if isinstance(sent, Failure):
            return sent
        return self._receive(member.address, sent, now + request.timeout)

    async def call_all(
        self, calls: Sequence[tuple[Member, pb.Request]]
    ) -> list[pb.Reply | Failure]:
        # Every node has its request before any is waited for.
        pending = []
        for member, request in calls:
            now = monotonic()
            sent = self._send(member.address, request, now)
            pending.append((member.address, sent, now + request.timeout))
        return [
            sent if isinstance(sent, Failure) else self._receive(address, sent, deadline)
            for address, sent, deadline in pending
        ]

    def close(self) -> None:
        """Dropping a connection closes it. After a fork that leaves the parent's end open."""
        self._idle = {}

    def _send(self, address: str, request: pb.Request, now: float) -> _Connection | Failure:
        timeout = request.timeout
        try:
            connection = self._take_idle(address, now)
            if connection is None:
                self._forget_unused(now)
                connection = _Connection(address, self._access, now + timeout)
                timeout = _time_left(now + timeout)
        except LINK_ERRORS as error:
            return failure_from(error, address, sent=False)
        try:
            connection.send(request.SerializeToString(), timeout)
        except LINK_ERRORS as error:
            connection.socket.close()
            # Not all of the frame left, and a node applies only whole ones.
            return failure_from(error, address, sent=False)
        return connection

    def _receive(self, address: str, connection: _Connection, ends: float) -> pb.Reply | Failure:
        try:
            reply = connection.receive(ends)
        except LINK_ERRORS as error:
            connection.socket.close()
            return failure_from(error, address, sent=True)
        if reply.status == pb.STATUS_GOODBYE:
            return GOODBYE
        connection.used_at = monotonic()
        try:
            self._idle[address].append(connection)
        except KeyError:
            self._idle[address] = deque([connection])
        return reply

    def _take_idle(self, address: str, now: float) -> _Connection | None:
        if self._pid != os.getpid():
            self.close()
            self._pid = os.getpid()
        try:
            idle = self._idle[address]
            while not (connection := idle.pop()).is_usable(now):
                pass
        except LookupError:
            return None
        return connection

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
