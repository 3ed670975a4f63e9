"""The node's outgoing connections: to other nodes, and to the leading coordinator."""

import asyncio
from functools import partial
from typing import Any

import grpc

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure, Sendable
from rjcache._core.routing.plain_messages import Encoded
from rjcache._errors import CacheError, Unauthorized, Unavailable
from rjcache._net.access import Access
from rjcache._net.channels import async_channel, metadata_for, reraise_if_task_cancelled
from rjcache._net.direct_async import AsyncDirect
from rjcache._net.runtime import AsyncLoop
from rjcache.v1 import control_pb2
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.control_pb2_grpc import CoordinatorStub
from rjcache_node.core.node import Node
from rjcache_node.core.state.calls import NoAnswer
from rjcache_node.core.state.post import OnReply
from rjcache_node.peer_connection import PeerConnection, post
from rjcache_node.sharing.post import PostByTasks
from rjcache_node.sharing.turns import Turns

_REPORT_TIMEOUT = 2.0
_NO_ANSWER = Failure("a replica did not answer", maybe_applied=True, is_busy=True)
_REPORT = f"/{control_pb2.DESCRIPTOR.services_by_name['Coordinator'].full_name}/Report"


class PeerNetwork(AsyncDirect):
    """The direct transport, but a node calls itself without a socket. It is also a `Post`."""

    _connection_type = PeerConnection

    def __init__(self, access: Access, me: Member, turns: Turns) -> None:
        super().__init__(access)
        self.soon = asyncio.get_running_loop().call_soon
        self.send = partial(post, self)
        self._by_tasks = PostByTasks(AsyncLoop(), self)
        self._me = me
        self.node: Node | None = None
        self._turns = turns

    def send_another_way(self, member: Member, request: Encoded, on_reply: OnReply) -> None:
        if not self._is_answered_here(member, request, on_reply):
            self._by_tasks.send(member, request, on_reply)

    def _is_answered_here(self, member: Member, request: Encoded, on_reply: OnReply) -> bool:
        """With replicas, this is how the writes of this node's own callers take the fast path."""
        node = self.node
        is_write_here = member.incarnation == self._me.incarnation and request.op == pb.OP_RUN
        if not (is_write_here and node and node.copies.unconfirmed.is_on):
            return False

        def send_later(reply: bytes) -> None:
            self.soon(on_reply, pb.Reply.FromString(reply))

        return node.fast_path.answer(request.message, None, send_later) is not None

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        if member.incarnation != self._me.incarnation or self.node is None:
            return await super().call(member, request)
        if not isinstance(request, pb.Request):
            request = pb.Request.FromString(request.message)
        # With no socket to wait for, a run of these calls would hold up the lease's renewal.
        await self._turns.give_way()
        reply = self.node.handler.handle(request)
        try:
            return reply if isinstance(reply, pb.Reply) else await reply
        except NoAnswer:
            return _NO_ANSWER


class LoadReporter:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._address = ""
        self._channel: grpc.aio.Channel | None = None
        self._stream: Any = None

    async def report(self, address: str, load: control_pb2.Load) -> control_pb2.Allowance:
        if address != self._address:
            await self.close()
        failure: CacheError = Unavailable("it closed the stream")
        try:
            async with asyncio.timeout(_REPORT_TIMEOUT):
                answer = await (self._go_on(load) if self._channel else self._begin(address, load))
            if isinstance(answer, control_pb2.Allowance):
                return answer
        except asyncio.CancelledError:
            reraise_if_task_cancelled()
        except TimeoutError:
            failure = Unavailable("timed out")
        except asyncio.InvalidStateError:
            pass
        except grpc.aio.AioRpcError as error:
            is_refusal = error.code() == grpc.StatusCode.UNAUTHENTICATED
            failure = (Unauthorized if is_refusal else Unavailable)(error.details() or "no cause")
        await self.close()
        try:
            raise failure
        finally:
            # Or the error and this frame would keep each other alive.
            del failure

    async def _begin(self, address: str, load: control_pb2.Load) -> object:
        """In a call of its own, since on a stream a refusal can come out as a failed write."""
        self._address, self._channel = address, async_channel(address, self._access.tls)
        report: Any = self._channel.unary_stream(
            _REPORT, control_pb2.Load.SerializeToString, control_pb2.Allowance.FromString
        )
        metadata = metadata_for(self._access)
        answer = await report(load, metadata=metadata).read()
        self._stream = CoordinatorStub(self._channel).Report(metadata=metadata)
        return answer

    async def _go_on(self, load: control_pb2.Load) -> object:
        await self._stream.write(load)
        return await self._stream.read()

    async def close(self) -> None:
        channel, self._channel, self._address = self._channel, None, ""
        if channel is not None:
            await channel.close()
