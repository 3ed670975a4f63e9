"""Calls that tasks make in one turn of the event loop share one message to each node."""

import asyncio
from collections.abc import Awaitable

from rjcache._core.delivery import Answer
from rjcache._core.limits import BATCH_BYTES, BATCH_KEYS
from rjcache._core.ring import Member
from rjcache._core.router import Router
from rjcache._net import clocks
from rjcache.v1 import node_pb2 as pb


class _Group:
    __slots__ = ("keys", "size", "waiters", "writes")

    def __init__(self) -> None:
        self.keys: list[bytes] = []
        self.writes: list[pb.Write] = []
        self.waiters: list[asyncio.Future[Answer]] = []
        self.size = 0


class Merger:
    """Grouping by home keeps a slow node from holding up calls to the others."""

    def __init__(self, router: Router, timeout: float) -> None:
        self._router = router
        self._view = router.view
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._open: dict[tuple[int, Member], _Group] = {}
        self._sending: set[asyncio.Task[None]] = set()

    def send(self, op: pb.Op.ValueType, key: bytes, write: pb.Write | None) -> Awaitable[Answer]:
        ring = self._view.ring
        if ring is None:
            return self._router.one(op, key, write)
        home = ring.home(key)
        group = self._open.get((op, home))
        if group is None or len(group.keys) == BATCH_KEYS or group.size > BATCH_BYTES:
            group = self._open[op, home] = _Group()
            # The task starts on the next turn, and so waits for nobody.
            task = self._loop.create_task(self._deliver(op, home, group))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)
        group.keys.append(key)
        if write is not None:
            group.writes.append(write)
            group.size += write.ByteSize()
        waiter = self._loop.create_future()
        group.waiters.append(waiter)
        return waiter

    async def _deliver(self, op: pb.Op.ValueType, home: Member, group: _Group) -> None:
        if self._open.get((op, home)) is group:
            del self._open[op, home]
        deadline = clocks.now() + self._timeout
        try:
            answers = await self._router.many(op, group.keys, group.writes, deadline)
        except BaseException as error:
            for waiter in group.waiters:
                if not isinstance(error, Exception):
                    waiter.cancel()
                elif not waiter.done():
                    waiter.set_exception(error)
            if not isinstance(error, Exception):
                raise
        else:
            for waiter, answer in zip(group.waiters, answers, strict=True):
                if not waiter.done():
                    waiter.set_result(answer)
