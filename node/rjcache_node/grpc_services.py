"""The node's gRPC services: `Node` for routers, and `Cache` for callers that know no ring."""

from collections.abc import Sequence
from typing import Any

from rjcache._core.keys import prefix_for, qualify
from rjcache._core.router import Router
from rjcache._errors import CacheError, Unavailable
from rjcache._net.channels import grpc
from rjcache.v1 import cache_pb2, cache_pb2_grpc, node_pb2_grpc
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handler import Handler
from rjcache_node.core.validation import fault_in
from rjcache_node.greeting import welcome

Context = grpc.aio.ServicerContext[Any, Any]


class NodeService(node_pb2_grpc.NodeServicer):
    def __init__(self, handler: Handler) -> None:
        self._handler = handler

    async def Greet(self, request: pb.Hello, context: Context) -> pb.Reply:
        return welcome(request)

    async def Call(self, request: pb.Request, context: Context) -> pb.Reply:
        reply = self._handler.handle(request)
        return reply if isinstance(reply, pb.Reply) else await reply


class CacheService(cache_pb2_grpc.CacheServicer):
    """Each call goes through this node's own router, and so has the same promise as the SDK's."""

    def __init__(self, router: Router) -> None:
        self._router = router

    async def Get(self, request: cache_pb2.GetRequest, context: Context) -> cache_pb2.GetReply:
        (result,) = await self._route(context, pb.OP_GET, request.namespace, [request.key])
        return cache_pb2.GetReply(found=_done(result), value=result.value, encoding=result.encoding)

    async def Put(self, request: cache_pb2.PutRequest, context: Context) -> cache_pb2.PutReply:
        write = pb.Write(value=request.value, encoding=request.encoding, ttl=_ttl(request))
        await self._route(context, pb.OP_PUT, request.namespace, [request.key], [write])
        return cache_pb2.PutReply()

    async def Delete(
        self, request: cache_pb2.DeleteRequest, context: Context
    ) -> cache_pb2.DeleteReply:
        (result,) = await self._route(context, pb.OP_DELETE, request.namespace, [request.key])
        return cache_pb2.DeleteReply(found=_done(result))

    async def GetMany(
        self, request: cache_pb2.GetManyRequest, context: Context
    ) -> cache_pb2.GetManyReply:
        results = await self._route(context, pb.OP_GET, request.namespace, request.keys)
        return cache_pb2.GetManyReply(
            items=[
                cache_pb2.Item(key=key, value=result.value, encoding=result.encoding)
                for key, result in zip(request.keys, results, strict=True)
                if _done(result)
            ]
        )

    async def PutMany(
        self, request: cache_pb2.PutManyRequest, context: Context
    ) -> cache_pb2.PutManyReply:
        keys, ttl = [item.key for item in request.items], _ttl(request)
        writes = [
            pb.Write(value=item.value, encoding=item.encoding, ttl=ttl) for item in request.items
        ]
        await self._route(context, pb.OP_PUT, request.namespace, keys, writes)
        return cache_pb2.PutManyReply()

    async def DeleteMany(
        self, request: cache_pb2.DeleteManyRequest, context: Context
    ) -> cache_pb2.DeleteManyReply:
        results = await self._route(context, pb.OP_DELETE, request.namespace, request.keys)
        return cache_pb2.DeleteManyReply(deleted=sum(map(_done, results)))

    async def _route(
        self,
        context: Context,
        op: pb.Op.ValueType,
        namespace: str,
        given: Sequence[bytes],
        writes: Sequence[pb.Write] = (),
    ) -> list[pb.Result]:
        try:
            prefix = prefix_for(namespace.encode())
            keys = [qualify(prefix, key) for key in given]
        except (ValueError, CacheError) as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        if fault := fault_in(op, keys, list(writes)):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, fault)
        try:
            answers = await self._router.many(op, keys, writes)
        except CacheError as error:
            await context.abort(grpc.StatusCode.INTERNAL, str(error))
        results = []
        for index, answer in enumerate(answers):
            if isinstance(answer, Unavailable):
                await context.abort(grpc.StatusCode.UNAVAILABLE, str(answer))
            if answer.outcome == pb.OUTCOME_TOO_LARGE:
                large = self._router.too_large(
                    keys[index], len(writes[index].value), [given[index]]
                )
                await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, str(large))
            results.append(answer)
        return results


def _done(result: pb.Result) -> bool:
    return result.outcome == pb.OUTCOME_DONE


def _ttl(request: cache_pb2.PutRequest | cache_pb2.PutManyRequest) -> float | None:
    return request.ttl if request.HasField("ttl") else None
