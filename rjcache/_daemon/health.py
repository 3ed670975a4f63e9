"""gRPC's standard health service."""

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

_POLL = 0.25

IsReady = Callable[[], bool]


class Health(health_pb2_grpc.HealthServicer):  # type: ignore[misc]
    def __init__(self, services: Iterable[str], is_ready: IsReady) -> None:
        # The empty name stands for the whole server.
        self._services = {"", "grpc.health.v1.Health", *services}
        self._is_ready = is_ready
        # One task polls for all who watch, and ends at the next change.
        self._change: asyncio.Task[None] | None = None

    async def Check(self, request: Any, context: Any) -> Any:
        if request.service not in self._services:
            context.set_code(grpc.StatusCode.NOT_FOUND)
            context.set_details("this server has no such service")
        return self._answer(request.service)

    async def Watch(self, request: Any, _context: Any) -> Any:
        last = None
        while True:
            if self._change is None or self._change.done():
                self._change = asyncio.create_task(self._wait_for_a_change(self._is_ready()))
            change = self._change
            if (answer := self._answer(request.service)) != last:
                yield (last := answer)
            await asyncio.shield(change)

    def _answer(self, service: str) -> Any:
        status = "SERVING" if self._is_ready() else "NOT_SERVING"
        return health_pb2.HealthCheckResponse(
            status=status if service in self._services else "SERVICE_UNKNOWN"
        )

    async def _wait_for_a_change(self, was_ready: bool) -> None:
        while self._is_ready() == was_ready:
            await asyncio.sleep(_POLL)
