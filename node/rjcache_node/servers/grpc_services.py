"""The node's gRPC services: `Node` for routers, and `Cache` for callers that know no ring."""

import functools
import math
from collections.abc import Awaitable, Callable, Sequence
from time import perf_counter
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha import reflection

from rjcache._core.collections import NotAValue
from rjcache._core.keys import prefix_for, qualify
from rjcache._core.limits import MAX_KEY
from rjcache._core.operations import READS
from rjcache._core.routing.delivery import Got, OverBudget
from rjcache._core.routing.network import NodeTooOld
from rjcache._core.routing.plain_messages import with_bytes
from rjcache._core.routing.tally import Tally
from rjcache._core.sizes import format_size
from rjcache._daemon.guard import Guard
from rjcache._errors import CacheError, Unavailable, list_keys
from rjcache._net import clocks
from rjcache.v1 import cache_pb2
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.node import Node
from rjcache_node.core.state.calls import NoAnswer
from rjcache_node.core.validation import error_in_items
from rjcache_node.metrics import Latency
from rjcache_node.servers.grpc_replies import GrpcReplies
from rjcache_node.servers.grpc_uploads import GrpcUploads
from rjcache_node.servers.limits import welcome
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.room import Claim, ClaimBudget, NoRoom

Context = grpc.aio.ServicerContext[Any, Any]
# A namespace, keys and writes. They outlast the message that they came in, which may be large.
_Puts = tuple[str, list[bytes], list[pb.Write]]

# A GetMany's reply is one message, so the node holds all of its values at once.
MAX_GET_MANY_BYTES = 64 * 2**20
_TOO_MANY_VALUES = (
    f"the values come to more than {format_size(MAX_GET_MANY_BYTES)}, "
    "the limit of one GetMany: ask for fewer keys"
)
_NO_MESSAGE = "the request did not arrive whole in time, and was not applied"
SERVICES = [
    service.full_name
    for module in (cache_pb2, pb)
    for service in module.DESCRIPTOR.services_by_name.values()
]
# These are served as streams of one message, since grpcio would read a plain call's at once.
_UPLOADS = ("Put", "PutMany")


class _Refusal(Exception):
    """Its arguments are a status code and the cause."""


def _refusing(method: Callable[[Any, Any, Context], Awaitable[Any]]) -> Any:
    """`context.abort` would leave the request in a cycle, for a collection that may never come."""

    @functools.wraps(method)
    async def serve(service: Any, request: Any, context: Context) -> Any:
        try:
            return await method(service, request, context)
        except _Refusal as refusal:
            code, cause = refusal.args
        context.set_code(code)
        context.set_details(cause)
        return None

    return serve


def add_services(server: grpc.aio.Server, node: "NodeService", cache: "CacheService") -> None:
    node.add_to(server)
    cache.add_to(server)
    reflection.enable_server_reflection([*SERVICES, reflection.SERVICE_NAME], server)


class NodeService:
    """Not on the generated base, since the fast path takes a call as the bytes that came."""

    def __init__(
        self, node: Node, guard: Guard, latency: Latency, uploads: GrpcUploads, replies: GrpcReplies
    ) -> None:
        self._uploads = uploads
        self._replies = replies
        self._guard = guard
        self._latency = latency
        self._node = node

    def add_to(self, server: grpc.aio.Server) -> None:
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Greet": grpc.unary_unary_rpc_method_handler(
                self.Greet, pb.Hello.FromString, pb.Reply.SerializeToString
            ),
            "Call": grpc.stream_unary_rpc_method_handler(self.Call),
        }
        service = pb.DESCRIPTOR.services_by_name["Node"].full_name
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, methods)])

    async def Greet(self, request: pb.Hello, context: Context) -> pb.Reply:
        return welcome(request, self._guard)

    @_refusing
    async def Call(self, _stream: object, context: Context) -> bytes:
        message = await _receive(self._uploads, context)
        start = perf_counter()
        try:
            encoded = await self._replies.read(functools.partial(self._answer, message, context))
        except DecodeError:
            raise _Refusal(grpc.StatusCode.INTERNAL, "the message is not a Request") from None
        except NoAnswer:
            raise _Refusal(grpc.StatusCode.UNKNOWN, "a replica did not confirm the write") from None
        if self._latency.is_sampled():
            self._latency.observe(start)
        return encoded

    async def _answer(self, message: bytes, context: Context, claim: Claim) -> bytes:
        encoded = await self._node.answer(
            message, functools.partial(self._replies.take_room, claim)
        )
        try:
            self._replies.take_room(claim, len(encoded))
        except NoRoom:
            if pb.Request.FromString(message).op in READS:
                raise
        self._replies.hold(claim, len(encoded), context.peer)
        return encoded


class CacheService:
    """Each call goes through this node's own router, and so has the same promise as the SDK's."""

    def __init__(
        self, node: Node, commons: Commons, uploads: GrpcUploads, replies: GrpcReplies
    ) -> None:
        self._router = node.router
        self._put_here = node.fast_path.put
        self._uploads = uploads
        self._gets, self._batches = commons.gets, commons.batches
        self._replies = replies

    def add_to(self, server: grpc.aio.Server) -> None:
        """Not by the generated function, since replies with values are already encoded."""
        service = cache_pb2.DESCRIPTOR.services_by_name["Cache"]
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
        for method in service.methods:
            serve, parse = getattr(self, method.name), GetMessageClass(method.input_type).FromString
            methods[method.name] = (
                grpc.stream_unary_rpc_method_handler(serve, None, _encoded)
                if method.name in _UPLOADS
                else grpc.unary_unary_rpc_method_handler(serve, parse, _encoded)
            )
        handler = grpc.method_handlers_generic_handler(service.full_name, methods)
        server.add_generic_rpc_handlers([handler])

    @_refusing
    async def Get(self, request: cache_pb2.GetRequest, context: Context) -> bytes:
        (key,) = _checked(pb.OP_GET, request.namespace, [request.key])

        async def read(claim: Claim) -> bytes:
            got = await self._gets.get(key, functools.partial(self._replies.take_room, claim))
            if (found := _found(got)) is None:
                return b""
            self._replies.take_room(claim, len(found[0]))
            rest = cache_pb2.GetReply(found=True, encoding=cache_pb2.Encoding.ValueType(found[1]))
            return with_bytes(rest.SerializeToString(), rest.VALUE_FIELD_NUMBER, found[0])

        return await self._reply_with(read, context)

    @_refusing
    async def Put(self, _stream: object, context: Context) -> cache_pb2.PutReply:
        if unstored := self._try_to_put_here(await _receive(self._uploads, context)):
            await self._write(pb.OP_PUT, *unstored)
        return cache_pb2.PutReply()

    @_refusing
    async def Delete(
        self, request: cache_pb2.DeleteRequest, context: Context
    ) -> cache_pb2.DeleteReply:
        (result,) = await self._write(pb.OP_DELETE, request.namespace, [request.key])
        return cache_pb2.DeleteReply(found=_done(result))

    @_refusing
    async def GetMany(self, request: cache_pb2.GetManyRequest, context: Context) -> bytes:
        keys = _checked(pb.OP_GET, request.namespace, request.keys)

        async def read(claim: Claim) -> bytes:
            budget = ClaimBudget(claim, MAX_GET_MANY_BYTES)
            answers = await self._batches.get_many(keys, budget)
            reply = cache_pb2.GetManyReply()
            for key, found in zip(request.keys, map(_found, answers), strict=True):
                if found:
                    encoding = cache_pb2.Encoding.ValueType(found[1])
                    reply.items.add(key=key, value=found[0], encoding=encoding)
            answers.clear()
            return reply.SerializeToString()

        return await self._reply_with(read, context)

    @_refusing
    async def PutMany(self, _stream: object, context: Context) -> cache_pb2.PutManyReply:
        await self._write(pb.OP_PUT, *_parse_put_many(await _receive(self._uploads, context)))
        return cache_pb2.PutManyReply()

    @_refusing
    async def DeleteMany(
        self, request: cache_pb2.DeleteManyRequest, context: Context
    ) -> cache_pb2.DeleteManyReply:
        results = await self._write(pb.OP_DELETE, request.namespace, request.keys)
        return cache_pb2.DeleteManyReply(deleted=sum(map(_done, results)))

    @_refusing
    async def DeletePrefix(
        self, request: cache_pb2.DeletePrefixRequest, context: Context
    ) -> cache_pb2.DeletePrefixReply:
        if not 0 < len(request.prefix) <= MAX_KEY:
            raise _Refusal(grpc.StatusCode.INVALID_ARGUMENT, f"a prefix has 1 to {MAX_KEY} bytes")
        namespace = request.namespace.encode()
        try:
            prefix_for(namespace)
            await self._router.broadcast.delete_prefix(namespace, request.prefix)
        except ValueError as error:
            raise _Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        except NodeTooOld as error:
            raise _Refusal(grpc.StatusCode.FAILED_PRECONDITION, str(error)) from None
        except CacheError as error:
            raise _Refusal(grpc.StatusCode.UNAVAILABLE, str(error)) from None
        return cache_pb2.DeletePrefixReply()

    def _try_to_put_here(self, message: bytes) -> _Puts | None:
        """The fast path makes far fewer copies of a value. Returns what is left for the router."""
        request = cache_pb2.PutRequest.FromString(message)
        (key,) = _checked(pb.OP_PUT, request.namespace, [request.key])
        value, ttl, encoding = request.value, _ttl(request), request.encoding
        if self._put_here(key, value, math.inf if ttl is None else ttl, clocks.now(), encoding):
            return None
        return request.namespace, [request.key], [pb.Write(value=value, encoding=encoding, ttl=ttl)]

    async def _reply_with(
        self, read: Callable[[Claim], Awaitable[bytes]], context: Context
    ) -> bytes:
        """`read` may be called again, once there is room for its reply."""

        async def attempt(claim: Claim) -> bytes:
            encoded = await read(claim)
            self._replies.take_room(claim, len(encoded))
            self._replies.hold(claim, len(encoded), context.peer)
            return encoded

        try:
            return await self._replies.read(attempt)
        except OverBudget:
            code, cause = grpc.StatusCode.RESOURCE_EXHAUSTED, _TOO_MANY_VALUES
        except CacheError as error:
            code, cause = grpc.StatusCode.INTERNAL, str(error)
        # Outside the handlers, so that no traceback keeps the gathered values alive.
        raise _Refusal(code, cause)

    async def _write(
        self,
        op: pb.Op.ValueType,
        namespace: str,
        given: Sequence[bytes],
        writes: Sequence[pb.Write] = (),
    ) -> list[pb.Result]:
        keys = _checked(op, namespace, given, writes)
        try:
            answers = await self._router.many(op, keys, writes)
        except CacheError as error:
            raise _Refusal(grpc.StatusCode.INTERNAL, str(error)) from None
        tally = Tally()
        tally.add(answers)
        if tally.worst is None:
            return [answer for answer in answers if isinstance(answer, pb.Result)]
        index, worst = tally.worst
        code, cause = grpc.StatusCode.UNAVAILABLE, str(worst)
        if not isinstance(worst, Unavailable):
            large = self._router.too_large(keys[index], len(writes[index].value), [given[index]])
            code, cause = grpc.StatusCode.RESOURCE_EXHAUSTED, str(large)
        if len(keys) > 1:
            cause = tally.describe(list_keys([given[index]]), cause)
        raise _Refusal(code, cause)


async def _receive(uploads: GrpcUploads, context: Context) -> bytes:
    if (message := await uploads.receive(context.read, context.peer())) is None:
        raise _Refusal(grpc.StatusCode.UNAVAILABLE, _NO_MESSAGE)
    return message


def _parse_put_many(message: bytes) -> _Puts:
    request = cache_pb2.PutManyRequest.FromString(message)
    items, ttl = request.items, _ttl(request)
    writes = [pb.Write(value=item.value, encoding=item.encoding, ttl=ttl) for item in items]
    return request.namespace, [item.key for item in items], writes


def _checked(
    op: pb.Op.ValueType, namespace: str, given: Sequence[bytes], writes: Sequence[pb.Write] = ()
) -> list[bytes]:
    """The keys as they go on the wire."""
    try:
        prefix = prefix_for(namespace.encode())
        keys = [qualify(prefix, key) for key in given]
    except (ValueError, CacheError) as error:
        raise _Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
    if cause := error_in_items(op, keys, writes):
        raise _Refusal(grpc.StatusCode.INVALID_ARGUMENT, cause)
    return keys


def _found(got: Got) -> tuple[bytes, int] | None:
    if isinstance(got, Unavailable):
        raise _Refusal(grpc.StatusCode.UNAVAILABLE, str(got))
    if isinstance(got, NotAValue):
        raise _Refusal(grpc.StatusCode.FAILED_PRECONDITION, str(got))
    return got


def _encoded(reply: Message | bytes) -> bytes:
    return reply if isinstance(reply, bytes) else reply.SerializeToString()


def _done(result: pb.Result) -> bool:
    return result.outcome == pb.OUTCOME_DONE


def _ttl(request: cache_pb2.PutRequest | cache_pb2.PutManyRequest) -> float | None:
    return request.ttl if request.HasField("ttl") else None
