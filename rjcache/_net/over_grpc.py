"""The same requests as unary gRPC calls, blocking and on asyncio.

gRPC does not say whether a failed call reached the server. So a write is sent only on a channel
that has answered within the last moment, with a greeting first if need be: a failed greeting proves
that the write was not applied, and a node that stops lingers for longer than that moment.
"""

import asyncio
import operator
import os
from collections.abc import Sequence
from time import monotonic
from typing import Any, cast

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.delivery import READS
from rjcache._core.routing.network import Failure, Sendable
from rjcache._errors import Unauthorized
from rjcache._net.access import Access, Refused, check_welcome
from rjcache._net.channels import async_channel, blocking_channel, grpc, metadata_for
from rjcache._net.failures import IDLE_CHECK, untrusted
from rjcache._net.forking import fork_guard
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.node_pb2_grpc import NodeStub

_FORGET_AFTER = 60.0
_CALL = f"/{pb.DESCRIPTOR.services_by_name['Node'].full_name}/Call"
_serialize = operator.methodcaller("SerializeToString")


class _Link:
    def __init__(self, address: str, channel: Any) -> None:
        self.address = address
        self.channel = channel
        self.stub: Any = NodeStub(channel)
        # Not the stub's, which takes only a `pb.Request`.
        self.call = channel.unary_unary(_CALL, _serialize, pb.Reply.FromString)
        self.made_at = monotonic()
        self.answered_at: float | None = None

    def needs_greeting(self, request: Sendable) -> bool:
        if self.answered_at is None:
            return True
        return monotonic() - self.answered_at > IDLE_CHECK and request.op not in READS

    def answered(self, reply: pb.Reply) -> pb.Reply:
        self.answered_at = monotonic()
        return reply

    def welcomed(self, reply: pb.Reply) -> None:
        check_welcome(self.answered(reply), self.address)


class _Links:
    """A channel that failed is dropped, which also drops its reconnection back-off."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._metadata = metadata_for(access)
        self._links: dict[str, _Link] = {}

    def _remember(self, link: _Link) -> _Link:
        self._links = {
            address: other
            for address, other in list(self._links.items())
            if link.made_at - (other.answered_at or other.made_at) < _FORGET_AFTER
        } | {link.address: link}
        return link

    def _failure(self, link: _Link, error: Exception, *, sent: bool) -> Failure:
        if self._links.get(link.address) is link:
            self._links.pop(link.address, None)
        if isinstance(error, Refused):
            return Failure(str(error), maybe_applied=False)
        call = cast(grpc.Call, error)
        code, details = call.code(), call.details() or ""
        if code == grpc.StatusCode.UNAUTHENTICATED:
            raise Unauthorized(f"{link.address}: {details}") from None
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return Failure("timed out", maybe_applied=sent)
        if "CERTIFICATE_VERIFY_FAILED" in details or "Hostname Verification" in details:
            raise untrusted(link.address, details.rpartition(": ")[2]) from None
        if details.startswith(("failed to connect", "Concurrent RPC limit")):
            return Failure(details.rpartition(": ")[2].lower(), maybe_applied=False)
        return Failure(details or code.name.lower(), maybe_applied=sent)


class BlockingGrpc(_Links):
    def __init__(self, access: Access) -> None:
        super().__init__(access)
        self._pid = os.getpid()

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        with fork_guard.calling():
            ready = self._prepare(member, request)
            if isinstance(ready, Failure):
                return ready
            link, timeout = ready
            try:
                return link.answered(link.call(request, timeout, self._metadata))
            except grpc.RpcError as error:
                return self._failure(link, error, sent=True)

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        if len(calls) == 1:
            return [await self.call(*calls[0])]
        with fork_guard.calling():
            started = [self._start(member, request) for member, request in calls]
            return [call if isinstance(call, Failure) else self._finish(*call) for call in started]

    def close(self) -> None:
        links, self._links = self._links, {}
        if self._pid == os.getpid():
            with fork_guard.calling():
                for link in links.values():
                    link.channel.close()

    def _start(self, member: Member, request: Sendable) -> tuple[_Link, Any] | Failure:
        ready = self._prepare(member, request)
        if isinstance(ready, Failure):
            return ready
        link, timeout = ready
        return link, link.call.future(request, timeout, self._metadata)

    def _finish(self, link: _Link, future: Any) -> pb.Reply | Failure:
        try:
            return link.answered(future.result())
        except grpc.RpcError as error:
            return self._failure(link, error, sent=True)

    def _prepare(self, member: Member, request: Sendable) -> tuple[_Link, float] | Failure:
        if self._pid != os.getpid():
            self.close()
            self._pid = os.getpid()
        address, deadline = member.grpc_address, monotonic() + request.timeout
        link = self._links.get(address) or self._remember(
            _Link(address, blocking_channel(address, self._access.tls))
        )
        if link.needs_greeting(request):
            try:
                link.welcomed(link.stub.Greet(self._access.hello(), request.timeout))
            except (grpc.RpcError, Refused) as error:
                return self._failure(link, error, sent=False)
        return link, deadline - monotonic()


class AsyncGrpc(_Links):
    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        address, deadline = member.grpc_address, monotonic() + request.timeout
        link = self._links.get(address) or self._remember(
            _Link(address, async_channel(address, self._access.tls))
        )
        sent = False
        try:
            if link.needs_greeting(request):
                link.welcomed(await link.stub.Greet(self._access.hello(), timeout=request.timeout))
            sent, timeout = True, deadline - monotonic()
            reply = await link.call(request, timeout=timeout, metadata=self._metadata)
        except (grpc.RpcError, Refused) as error:
            return self._failure(link, error, sent=sent)
        return link.answered(reply)

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        return await asyncio.gather(*(self.call(member, request) for member, request in calls))

    async def close(self) -> None:
        links, self._links = self._links, {}
        for link in links.values():
            await link.channel.close()
