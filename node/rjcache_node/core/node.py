"""A whole node, put together from its parts."""

from collections.abc import Sequence
from typing import Protocol

from rjcache._core.cluster.loads import REPORT_INTERVAL
from rjcache._core.cluster.registry import Registry
from rjcache._core.cluster.ring import Member
from rjcache._core.cluster.session import Session
from rjcache._core.routing.network import Network
from rjcache._core.routing.router import Router
from rjcache._core.runtime import Runtime
from rjcache.v1 import control_pb2, node_pb2
from rjcache_node.core.handler import Handler
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.keys.batch import Waiter
from rjcache_node.core.keys.choice import new_fast_path
from rjcache_node.core.keys.holder import Holder
from rjcache_node.core.keys.home import Home
from rjcache_node.core.lending.borrower import Borrower
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.membership.drain import Drain
from rjcache_node.core.membership.membership import Membership
from rjcache_node.core.membership.vouching import Vouching
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.state.settings import Limits

_ROUTING_TIMEOUT = 2.0


class Reporter(Protocol):
    async def report(self, address: str, load: control_pb2.Load) -> control_pb2.Allowance | None:
        """The answer of the coordinator at this address, if it gives one in good time."""


class Node:
    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        registry: Registry,
        reporter: Reporter,
        me: Member,
        limits: Limits,
    ) -> None:
        self._runtime = runtime
        self._reporter = reporter
        self._rate = 0.0
        self._has_served = False
        self.session = session = Session(runtime, registry, me.lease_ttl)
        # For what this node sends on as a client would.
        self.router = Router(runtime, network, self._myself, _ROUTING_TIMEOUT)
        self.state = state = NodeState(runtime, me, self.router.view)
        self.entries = entries = Entries(runtime, state, limits)
        peers = Peers(network, state)
        self.recipient = recipient = Recipient(
            runtime, state, entries, peers, self.router, session.wake
        )
        self.lender = lender = Lender(runtime, state, peers)
        self.borrower = borrower = Borrower(runtime, state, peers, limits.max_memory)
        self.home = home = Home(state, entries, recipient, lender, runtime.random_id())
        self._donor = donor = Donor(state, entries)
        self._holder = Holder(state, entries, peers)
        self._vouching = vouching = Vouching(runtime, state, peers)
        self._drain = Drain(runtime, session, state, entries, donor, self.router)
        self._membership = Membership(
            runtime, registry, session, state, entries, donor, recipient, vouching, lender,
            self._is_settled,
        )  # fmt: skip
        self.handler = Handler(
            runtime, state, entries, home, self._holder, donor, recipient, vouching,
            lender, borrower, Waiter(runtime, state, home, recipient, lender, peers),
            self.describe, session.wake,
        )  # fmt: skip
        self.fast_path = new_fast_path(
            runtime.now, state, entries, recipient, lender, home.versions
        )

    def start(self) -> None:
        self._runtime.spawn(self._membership.run())
        self._runtime.spawn(self._vouching.keep_asking())
        self._runtime.spawn(self.entries.keep_tidy(self.session.wake))
        self._runtime.spawn(self._holder.keep_releasing())
        self._runtime.spawn(self.lender.keep_planning(lambda: self._rate))
        self._runtime.spawn(self._keep_reporting())

    async def drain(self, timeout: float) -> str:
        """Returns "" once everything is handed off, or else why it could not be."""
        return await self._drain.run(self._membership, timeout)

    async def stop(self) -> None:
        await self._membership.stop()

    def is_ready(self) -> bool:
        """From when it has first settled until it drains. An outage must not unlist every node."""
        return self._has_served and not self.state.leaving

    def describe(self) -> node_pb2.NodeState:
        state, store = self.state, self.entries.store
        if state.leaving:
            phase = "draining"
        elif not state.is_serving(self._runtime.now()):
            phase = "fenced"
        else:
            phase = "serving" if self._is_settled() else "settling"
        return node_pb2.NodeState(
            state=phase,
            epoch=state.epoch,
            load=self._load(),
            full=state.me.incarnation in state.loads.full or store.items == store.max_items,
            item_bound=state.allowance.item_bound,
            byte_bound=state.allowance.byte_bound,
            requests=self._requests,
            hits=self.home.hits + self.fast_path.hits + self.borrower.hits,
            lent=len(self.lender.lent),
            borrowed=len(self.borrower.copies),
            misses=self.home.misses + self.fast_path.misses,
            store=store.name,
        )

    @property
    def _requests(self) -> int:
        return self.handler.requests + self.fast_path.requests

    def _is_settled(self) -> bool:
        settled = not (
            self.state.at_barrier
            or self.recipient.hand_offs
            or self._donor.is_busy
            or self._drain.has_copies_to_move
            or (self.entries.has_moved_keys and not self.state.leaving)
        )
        self._has_served |= settled and self.state.is_serving(self._runtime.now())
        return settled

    def _load(self) -> control_pb2.Load:
        store = self.entries.store
        return control_pb2.Load(
            incarnation=self.state.me.incarnation,
            items=store.items,
            bytes=store.used_bytes,
            max_items=store.max_items or 0,
            max_memory=store.max_memory,
            rate=self._rate,
        )

    async def _keep_reporting(self) -> None:
        state, clock = self.state, self._runtime
        then, served = clock.now(), 0
        while True:
            # The answer comes on the coordinator's heartbeat, so this wakes just before the next
            # one.
            await clock.sleep(REPORT_INTERVAL * 0.8)
            now, requests = clock.now(), self._requests
            # Averaged with the past, or chance alone would often put a node above the bound.
            self._rate = (self._rate + (requests - served) / (now - then)) / 2
            then, served = now, requests
            self.borrower.forget_lapsed(now)
            snapshot = self._membership.snapshot
            if snapshot and snapshot.leader:
                allowance = await self._reporter.report(snapshot.leader.address, self._load())
                if allowance is not None:
                    state.allow(allowance)

    async def _myself(self, _timeout: float) -> Sequence[Member]:
        return [self.state.me]
