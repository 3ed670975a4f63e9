"""The direct transport on blocking sockets.

A caller has a connection to itself for the length of a call, and one that did not finish its call
is closed. So a late reply can never reach a later call, wherever the first was interrupted.
"""

from collections.abc import Callable, Sequence
from os import getpid

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure, Sendable, parse_reply
from rjcache._net import clocks
from rjcache._net.access import Access
from rjcache._net.connection import LEAST_WAIT, Connection, time_left
from rjcache._net.failures import GOODBYE, IDLE_CHECK, failure_from
from rjcache._net.framing import LENGTH_SIZE, frame, pack_length
from rjcache._net.pool import Pool
from rjcache.v1 import node_pb2 as pb

_RECEIVE_SIZE = 2**16
# It has no id, so its status comes first.
_GOODBYE_BEGINS = pb.Reply(status=pb.STATUS_GOODBYE).SerializeToString()
# The parent goes on with the call, even one that had not been sent.
_FORKED = Failure("this process was forked during the call", maybe_applied=True)


class BlockingDirect:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._pool = Pool()

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        return (await self.call_all([(member, request)]))[0]

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        pending, replies = [], []
        try:
            # Every node has its request before any is waited for.
            for member, request in calls:
                now, timeout = clocks.now(), request.timeout
                sent = self._send(member.address, request.SerializeToString(), timeout, now)
                pending.append((sent, now + timeout))
            while pending:
                sent, ends = pending.pop(0)
                reply = sent if isinstance(sent, Failure) else self._receive(sent, ends)
                replies.append(parse_reply(reply))
        finally:
            for sent, _ in pending:
                if isinstance(sent, Connection):
                    sent.socket.close()
        return replies

    def exchange(
        self,
        address: str,
        message: bytes,
        timeout: float,
        now: float,
        meanwhile: Callable[[], object] | None = None,
    ) -> bytes | memoryview | Failure:
        """As `call`, but on bytes, and no coroutine. `now` is from `clocks.now`.

        The usual case is written out: a connection in recent use, and a reply in one piece.
        Only in that case is `meanwhile` run, while the node works on the request.
        """
        pool = self._pool
        try:
            idle = pool.idle[address]
            connection = idle.pop()
        except LookupError:
            return self._exchange_in_steps(address, message, timeout, now)
        if now - connection.used_at > IDLE_CHECK or now > pool.next_trim or pool.pid != getpid():
            pool.give_back(connection, connection.used_at)
            return self._exchange_in_steps(address, message, timeout, now)
        framed, sent, data = pack_length(len(message)) + message, False, None
        try:
            if timeout != connection.timeout:
                connection.wait_at_most(timeout)
            if (taken := connection.send_some(framed)) < len(framed):
                connection.socket.sendall(memoryview(framed)[taken:])
            else:
                sent = True
                if meanwhile:
                    meanwhile()
                    # However long that took, it is no reason to suspect the node.
                    now = clocks.now()
                data = connection.socket.recv(_RECEIVE_SIZE)
        except BaseException as error:
            return self._fail(connection, error, now + timeout, sent=sent)
        if data is None:
            # Sending may have used up much of the time.
            return self._receive(connection, now + timeout)
        reply = data[LENGTH_SIZE:]
        if not data.startswith(pack_length(len(reply))) or reply.startswith(_GOODBYE_BEGINS):
            return self._receive(connection, now + timeout, data)
        connection.used_at = now
        # While it was empty, another thread may have dropped this address's queue.
        pool.idle.setdefault(address, idle).append(connection)
        return reply

    def close(self) -> None:
        self._pool.close()

    def _exchange_in_steps(
        self, address: str, message: bytes, timeout: float, now: float
    ) -> bytes | memoryview | Failure:
        sent = self._send(address, message, timeout, now)
        return sent if isinstance(sent, Failure) else self._receive(sent, now + timeout)

    def _send(
        self, address: str, message: bytes, timeout: float, now: float
    ) -> Connection | Failure:
        ends = now + timeout
        connection = self._pool.take(address, now)
        pid = self._pool.pid
        try:
            if connection is None:
                connection = Connection(address, self._access, ends)
                timeout = time_left(ends)
            if timeout != connection.timeout:
                connection.wait_at_most(timeout)
            connection.socket.sendall(frame(message))
        except BaseException as error:
            if connection is None:
                failure = failure_from(error, address, ends, sent=False)
                return failure if pid == getpid() else _FORKED
            return self._fail(connection, error, ends, sent=False)
        return connection

    def _receive(
        self, connection: Connection, ends: float, data: bytes | None = None
    ) -> bytes | memoryview | Failure:
        """`data` is the start of the reply, if that has been read."""
        try:
            if data is None:
                # Changing the timeout costs a system call, so a few milliseconds are let pass.
                if (left := ends - clocks.now()) < connection.timeout - LEAST_WAIT:
                    connection.wait_at_most(max(left, LEAST_WAIT))
                data = connection.socket.recv(_RECEIVE_SIZE)
            reply = connection.read_on(data, ends)
        except BaseException as error:
            return self._fail(connection, error, ends, sent=True)
        is_goodbye = reply[:2] == _GOODBYE_BEGINS
        if is_goodbye or connection.is_spent:
            connection.socket.close()
        else:
            self._pool.give_back(connection, clocks.now())
        return GOODBYE if is_goodbye else reply

    def _fail(
        self, connection: Connection, error: BaseException, ends: float, *, sent: bool
    ) -> Failure:
        """`sent` is whether all of the frame left. A node applies only whole ones."""
        connection.socket.close()
        failure = failure_from(error, connection.address, ends, sent=sent)
        if connection.pid != getpid():
            return _FORKED
        if connection.used_at:
            self._pool.distrust(connection.address, clocks.now())
        return failure
