"""Telling the leading coordinator this node's load, and hearing who is full."""

from collections.abc import Callable
from typing import Protocol

from rjcache._core.cluster.loads import REPORT_INTERVAL
from rjcache._core.runtime import Clock
from rjcache.v1 import control_pb2 as pb
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState


class Reporter(Protocol):
    async def report(self, address: str, load: pb.Load) -> pb.Allowance | None:
        """The answer of the coordinator at this address, if it gives one in good time."""


class Reporting:
    def __init__(
        self, clock: Clock, reporter: Reporter, state: NodeState, entries: Entries
    ) -> None:
        self._clock = clock
        self._reporter = reporter
        self._state = state
        self._store = entries.store
        # Key operations a second.
        self.rate = 0.0

    def load(self) -> pb.Load:
        return pb.Load(
            incarnation=self._state.me.incarnation,
            items=self._store.items,
            bytes=self._store.used_bytes,
            max_items=self._store.max_items or 0,
            max_memory=self._store.max_memory,
            rate=self.rate,
        )

    async def keep_reporting(
        self, count_requests: Callable[[], int], on_heartbeat: Callable[[float], None]
    ) -> None:
        then, served = self._clock.now(), 0
        while True:
            # The answer comes on the coordinator's heartbeat, so this wakes just before the next.
            await self._clock.sleep(REPORT_INTERVAL * 0.8)
            now, requests = self._clock.now(), count_requests()
            # Averaged with the past, or chance alone would often put a node above the bound.
            self.rate = (self.rate + (requests - served) / (now - then)) / 2
            then, served = now, requests
            on_heartbeat(now)
            snapshot = self._state.snapshot
            if snapshot and snapshot.leader:
                allowance = await self._reporter.report(snapshot.leader.address, self.load())
                if allowance is not None:
                    self._state.allow(allowance)
