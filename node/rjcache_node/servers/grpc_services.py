"""The node's gRPC services: `Node` for routers, and `Cache` for callers that know no ring."""

import functools
from collections.abc import Awaitable, Callable, Sequence
from time import perf_counter
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc_reflection.v1alpha import reflection

from rjcache._core.keys import prefix_for, qualify
from rjcache._core.limits import MAX_KEY
from rjcache._core.routing.delivery import Answer, Budget, Got, OverBudget
from rjcache._core.routing.network import NodeTooOld
from rjcache._core.routing.router import Router
from rjcache._core.sizes import format_size
from rjcache._daemon.guard import Guard
from rjcache._errors import CacheError, Unavailable, list_keys
from rjcache.v1 import cache_pb2, cache_pb2_grpc
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.validation import error_in_items
from rjcache_node.core.node import Node
from rjcache_node.metrics import Latency
from rjcache_node.servers.limits import welcome

Context = grpc.aio.ServicerContext[Any, Any]

# A GetMany's reply is one message, so the node holds all of its values at once.
MAX_GET_MANY_BYTES = 64 * 2**20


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


def add_services(server: grpc.aio.Server, node: Node, guard: Guard, latency: Latency) -> None:
    NodeService(node, guard, latency).add_to(server)
    cache_pb2_grpc.add_CacheServicer_to_server(CacheService(node.router), server)
    names = [
        service.full_name
        for module in (cache_pb2, pb)
        for service in module.DESCRIPTOR.services_by_name.values()
    ]
    reflection.enable_server_reflection([*names, reflection.SERVICE_NAME], server)


class NodeService:
    """Not on the generated base, since the fast path takes a call as the bytes that came."""

    def __init__(self, node: Node, guard: Guard, latency: Latency) -> None:
        self._guard = guard
        self._latency = latency
        self._node = node

    def add_to(self, server: grpc.aio.Server) -> None:
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Greet": grpc.unary_unary_rpc_method_handler(
                self.Greet, pb.Hello.FromString, pb.Reply.SerializeToString
            ),
            "Call": grpc.unary_unary_rpc_method_handler(self.Call),
        }
        service = pb.DESCRIPTOR.services_by_name["Node"].full_name
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, methods)])

    async def Greet(self, request: pb.Hello, context: Context) -> pb.Reply:
        return welcome(request, self._guard)

    @_refusing
    async def Call(self, message: bytes, context: Context) -> bytes:
        start = perf_counter()
        encoded = self._node.fast_path.answer(message) or await self._in_general(message)
        if self._latency.is_sampled():
            self._latency.observe(start)
        return encoded

    async def _in_general(self, message: bytes) -> bytes:
        try:
            request = pb.Request.FromString(message)
        except DecodeError:
            raise _Refusal(grpc.StatusCode.INTERNAL, "the message is not a Request") from None
        reply = self._node.handler.handle(request)
        return (reply if isinstance(reply, pb.Reply) else await reply).SerializeToString()


class CacheService(cache_pb2_grpc.CacheServicer):
    """Each call goes through this node's own router, and so has the same promise as the SDK's."""

    def __init__(self, router: Router) -> None:
        self._router = router

    @_refusing
    async def Get(self, request: cache_pb2.GetRequest, context: Context) -> cache_pb2.GetReply:
        (result,) = await self._route(pb.OP_GET, request.namespace, [request.key])
        return cache_pb2.GetReply(found=_done(result), value=result.value, encoding=result.encoding)

    @_refusing
    async def Put(self, request: cache_pb2.PutRequest, context: Context) -> cache_pb2.PutReply:
        write = pb.Write(value=request.value, encoding=request.encoding, ttl=_ttl(request))
        await self._route(pb.OP_PUT, request.namespace, [request.key], [write])
        return cache_pb2.PutReply()

    @_refusing
    async def Delete(
        self, request: cache_pb2.DeleteRequest, context: Context
    ) -> cache_pb2.DeleteReply:
        (result,) = await self._route(pb.OP_DELETE, request.namespace, [request.key])
        return cache_pb2.DeleteReply(found=_done(result))

    @_refusing
    async def GetMany(
        self, request: cache_pb2.GetManyRequest, context: Context
    ) -> cache_pb2.GetManyReply:
        budget = Budget(MAX_GET_MANY_BYTES)
        results = await self._route(pb.OP_GET, request.namespace, request.keys, (), budget)
        return cache_pb2.GetManyReply(
            items=[
                cache_pb2.Item(key=key, value=result.value, encoding=result.encoding)
                for key, result in zip(request.keys, results, strict=True)
                if _done(result)
            ]
        )

    @_refusing
    async def PutMany(
        self, request: cache_pb2.PutManyRequest, context: Context
    ) -> cache_pb2.PutManyReply:
        keys, ttl = [item.key for item in request.items], _ttl(request)
        writes = [
            pb.Write(value=item.value, encoding=item.encoding, ttl=ttl) for item in request.items
        ]
        await self._route(pb.OP_PUT, request.namespace, keys, writes)
        return cache_pb2.PutManyReply()

    @_refusing
    async def DeleteMany(
        self, request: cache_pb2.DeleteManyRequest, context: Context
    ) -> cache_pb2.DeleteManyReply:
        results = await self._route(pb.OP_DELETE, request.namespace, request.keys)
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

    async def _route(
        self,
        op: pb.Op.ValueType,
        namespace: str,
        given: Sequence[bytes],
        writes: Sequence[pb.Write] = (),
        budget: Budget | None = None,
    ) -> list[pb.Result]:
        try:
            prefix = prefix_for(namespace.encode())
            keys = [qualify(prefix, key) for key in given]
        except (ValueError, CacheError) as error:
            raise _Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        if cause := error_in_items(op, keys, writes):
            raise _Refusal(grpc.StatusCode.INVALID_ARGUMENT, cause)
        try:
            answers = await self._answers(op, keys, writes, budget)
        except OverBudget:
            answers = None
        except CacheError as error:
            raise _Refusal(grpc.StatusCode.INTERNAL, str(error)) from None
        # Outside the handler, so that no traceback keeps the gathered values alive.
        if answers is None:
            raise _Refusal(
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"the values come to more than {format_size(MAX_GET_MANY_BYTES)}, "
                "the limit of one GetMany: ask for fewer keys",
            )
        if any(map(_has_failed, answers)):
            raise _Refusal(*self._explain(op, given, keys, writes, answers))
        return [answer for answer in answers if isinstance(answer, pb.Result)]

    async def _answers(
        self,
        op: pb.Op.ValueType,
        keys: list[bytes],
        writes: Sequence[pb.Write],
        budget: Budget | None,
    ) -> list[Answer]:
        if op != pb.OP_GET:
            return await self._router.many(op, keys, writes)
        # Only this way do reads of hot keys take turns among their borrowers.
        return list(map(_as_answer, await self._router.fast_path.get_many(keys, budget=budget)))

    def _explain(
        self,
        op: pb.Op.ValueType,
        given: Sequence[bytes],
        keys: Sequence[bytes],
        writes: Sequence[pb.Write],
        answers: Sequence[Answer],
    ) -> tuple[grpc.StatusCode, str]:
        failed = [index for index, answer in enumerate(answers) if _has_failed(answer)]
        index = next((index for index in failed if _is_in_doubt(answers[index])), failed[0])
        code, cause = grpc.StatusCode.UNAVAILABLE, str(answers[index])
        if not isinstance(answers[index], Unavailable):
            large = self._router.too_large(keys[index], len(writes[index].value), [given[index]])
            code, cause = grpc.StatusCode.RESOURCE_EXHAUSTED, str(large)
        if op != pb.OP_GET and len(keys) > 1:
            cause = (
                f"of {len(keys)} keys, {len(keys) - len(failed)} were applied and "
                f"{sum(map(_is_in_doubt, answers))} more may have been. "
                f"For {list_keys([given[index]])}: {cause}"
            )
        return code, cause


def _as_answer(got: Got) -> Answer:
    if isinstance(got, tuple):
        return pb.Result(value=got[0], encoding=cache_pb2.Encoding.ValueType(got[1]))
    return got or pb.Result(outcome=pb.OUTCOME_MISS)


def _has_failed(answer: Answer) -> bool:
    return isinstance(answer, Unavailable) or answer.outcome == pb.OUTCOME_TOO_LARGE


def _is_in_doubt(answer: Answer) -> bool:
    return isinstance(answer, Unavailable) and answer.maybe_applied


def _done(result: pb.Result) -> bool:
    return result.outcome == pb.OUTCOME_DONE


def _ttl(request: cache_pb2.PutRequest | cache_pb2.PutManyRequest) -> float | None:
    return request.ttl if request.HasField("ttl") else None
