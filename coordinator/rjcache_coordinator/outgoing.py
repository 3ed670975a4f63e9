"""The coordinator's calls to nodes over gRPC, which it makes only to see that they work."""

import asyncio
from collections.abc import Sequence

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure, Network, Sendable
from rjcache._net.access import Access
from rjcache._net.addresses import is_loopback_literal
from rjcache._net.over_grpc import AsyncGrpc
from rjcache.v1 import node_pb2 as pb


class GrpcOnce:
    """Each call has a channel of its own, as a node is not called again once it has answered."""

    def __init__(self, access: Access, direct: Network) -> None:
        self._access = access
        self._direct = direct

    async def call(self, member: Member, request: Sendable) -> pb.Reply | Failure:
        # A node may keep gRPC to its own host, as it does by default.
        if is_loopback_literal(member.grpc_address) and not is_loopback_literal(member.address):
            return await self._direct.call(member, request)
        network = AsyncGrpc(self._access)
        try:
            return await network.call(member, request)
        finally:
            await network.close()

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[pb.Reply | Failure]:
        return await asyncio.gather(*(self.call(member, request) for member, request in calls))
