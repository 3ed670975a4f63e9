"""A whole node, put together from its parts."""

from collections.abc import Sequence
from dataclasses import replace

from rjcache._core.cluster.registry import Registry
from rjcache._core.cluster.ring import Member
from rjcache._core.cluster.session import Session
from rjcache._core.operations import FEATURES
from rjcache._core.routing.network import Network
from rjcache._core.routing.router import Router
from rjcache._core.routing.seeds import Seeds
from rjcache._core.runtime import Runtime
from rjcache._core.version import VERSION
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.refused import Refusals
from rjcache_node.core.fast_path.choice import new_fast_path
from rjcache_node.core.fast_path.interface import OnLarge
from rjcache_node.core.handler import Handler
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.keys.gate import Gate
from rjcache_node.core.keys.holder import Holder
from rjcache_node.core.keys.home import Home
from rjcache_node.core.keys.home_calls import HomeCalls
from rjcache_node.core.keys.replica_reads import ReplicaReads
from rjcache_node.core.keys.waiter import Waiter
from rjcache_node.core.keyspace.clearing import Clearing
from rjcache_node.core.keyspace.listing import Listing
from rjcache_node.core.keyspace.survey import Survey
from rjcache_node.core.lending.borrower import Borrower
from rjcache_node.core.lending.near_calls import NearCalls
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.membership.drain import Drain
from rjcache_node.core.membership.following import RingFollower
from rjcache_node.core.membership.membership import Membership
from rjcache_node.core.membership.reporting import Reporter, Reporting
from rjcache_node.core.membership.standing import Standing
from rjcache_node.core.membership.vouching import Vouching
from rjcache_node.core.replication.replica import Replica
from rjcache_node.core.replication.replicator import Replicator
from rjcache_node.core.scripts.running import Scripts
from rjcache_node.core.scripts.sharing import ScriptSharing
from rjcache_node.core.state.calls import Call
from rjcache_node.core.state.chores import start_chore
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.lifecycle import Facts, Stage, Status, state_for
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.state.post import PlainPost, Post
from rjcache_node.core.state.settings import Limits

_ROUTING_TIMEOUT = 2.0


class Node:
    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        registry: Registry,
        reporter: Reporter,
        me: Member,
        limits: Limits,
        *,
        runs_scripts: bool = False,
        to_replicas: Post | None = None,
    ) -> None:
        me = replace(me, features=FEATURES)
        self._runtime = runtime
        self._started_at = runtime.now()
        self.session = session = Session(runtime, registry, me.lease_ttl)
        # For the requests that this node makes as a client would, such as its Redis callers'.
        self.router = router = Router(
            runtime, network, Seeds(self._myself), _ROUTING_TIMEOUT, spawn=runtime.spawn
        )

        self.state = state = NodeState(runtime, me, router.view, session)
        self.entries = entries = Entries(runtime, state, limits)
        self.peers = peers = Peers(network, state)

        self._donor = donor = Donor(state, entries)
        self.recipient = recipient = Recipient(runtime, state, entries, peers, router)
        self.replica = replica = Replica(runtime, state, entries, donor, limits)
        post = to_replicas or PlainPost(runtime.spawn, network)
        self.replicator = Replicator(runtime, state, entries, recipient, post, self._count_requests)
        self.copies = copies = RemoteCopies(runtime, state, entries.store, peers, self.replicator)
        self.lender, self.near = copies.lender, copies.near
        self.borrower = Borrower(runtime, state, peers, limits.max_memory)

        self.refusals = Refusals()
        self.scripts = scripts = Scripts(me.id, me.incarnation, self.refusals, is_on=runs_scripts)
        self.script_sharing = ScriptSharing(state, router.view, peers, scripts.library)

        def home_of(entries: Entries) -> Home:
            return Home(runtime, state, entries, copies, scripts, self.refusals)

        self.home = home = home_of(entries)
        replica_reads = ReplicaReads(state, replica, home_of)
        gate = Gate(home, recipient, replica_reads)
        waiter = Waiter(runtime, state, gate, recipient, copies, peers)
        self._home_calls = HomeCalls(runtime, state, gate, waiter, copies, replica_reads)
        self._holder = Holder(state, entries, peers)
        clearing = Clearing(state, entries, recipient, copies)
        self.fast_path, self.fast_runs = new_fast_path(runtime.now, home, recipient, replica)

        follower = RingFollower(runtime, state, entries, donor, recipient, copies, replica)
        self._vouching = vouching = Vouching(runtime, state, peers, follower.give_up_ring)
        self._membership = Membership(runtime, state, follower, copies, vouching, self._facts)
        self._drain = Drain(runtime, state, entries, peers, donor, router)
        self.reporting = Reporting(runtime, reporter, state, entries)

        self.handler = Handler(
            runtime,
            state,
            {
                **self._home_calls.handlers,
                **self._holder.handlers,
                **clearing.handlers,
                **Listing(runtime, state, entries, recipient).handlers,
                **Survey(runtime, state, entries, self.lender).handlers,
                **self.borrower.handlers,
                **NearCalls(runtime, self.near.clients).handlers,
                **self.script_sharing.handlers,
                **donor.handlers,
                **replica.handlers,
                **vouching.handlers,
                **Standing(state, follower).handlers,
                pb.OP_STATUS: self._status,
            },
        )

    def start(self) -> None:
        # Not restarted after a lack of memory, as the chores are: it may have half adopted a ring.
        self._runtime.spawn(self._membership.run())
        for chore in (
            self._vouching.keep_asking,
            self.entries.keep_tidy,
            self._holder.keep_releasing,
            self.near.keep_tidy,
            lambda: self.lender.keep_planning(lambda: self.reporting.rate),
            lambda: self.reporting.keep_reporting(
                self._count_requests, self.borrower.forget_lapsed
            ),
        ):
            start_chore(self._runtime, chore)
        if self.scripts.is_on:
            self._runtime.spawn(self.script_sharing.copy_on_joining())

    async def drain(self, timeout: float) -> str:
        """Returns "" once this node is out of the ring, or else why it gave up waiting for that."""
        await self.script_sharing.hand_over()
        return await self._drain.run(timeout)

    async def stop(self) -> None:
        await self._membership.stop()

    def is_ready(self) -> bool:
        return self.state.stage is Stage.READY

    async def answer(self, message: bytes, on_large: OnLarge = None) -> bytes:
        """An encoded request's encoded reply, by whichever path. Raises `DecodeError`."""
        if encoded := self.fast_path.answer(message, on_large):
            return encoded
        reply = self.handler.handle(pb.Request.FromString(message))
        return (reply if isinstance(reply, pb.Reply) else await reply).SerializeToString()

    @property
    def hits(self) -> int:
        return self.home.hits + self.fast_path.hits + self.borrower.hits + self.replica.hits

    @property
    def misses(self) -> int:
        return self.home.misses + self.fast_path.misses

    @property
    def uptime(self) -> float:
        return self._runtime.now() - self._started_at

    def describe(self) -> pb.NodeState:
        state, store = self.state, self.entries.store
        return pb.NodeState(
            state=state_for(self._facts()).status,
            epoch=state.epoch,
            load=self.reporting.load(),
            full=state.me.incarnation in state.loads.full or store.items == store.max_items,
            item_bound=state.allowance.item_bound,
            byte_bound=state.allowance.byte_bound,
            requests=self._count_requests(),
            hits=self.hits,
            lent=len(self.lender.lent),
            borrowed=len(self.borrower.copies),
            misses=self.misses,
            store=store.name,
            version=VERSION,
            uptime=self.uptime,
            evictions=store.evictions,
            refused=self.refusals.counts,
            zone=state.me.zone,
            replica_items=self.replica.items,
            replica_bytes=self.replica.used_bytes,
            replicated=self.replicator.is_replicated,
        )

    def _status(self, call: Call) -> pb.Reply:
        reply = call.answer()
        reply.state.CopyFrom(self.describe())
        return reply

    def _count_requests(self) -> int:
        """Key operations served."""
        parts = (self._home_calls, self.fast_path, self._holder, self.borrower)
        return sum(part.requests for part in parts)

    def _facts(self) -> Facts:
        """Looking at them is also what makes a starting node ready."""
        state = self.state
        is_busy = (
            state.at_barrier
            or self.recipient.hand_offs
            or self._donor.is_busy
            or not self.replicator.is_whole
            or self._drain.has_spilled_to_move
            or (self.entries.has_moved_keys and not state.leaving)
        )
        facts = Facts(
            stage=state.stage,
            is_stranded=state.stranded,
            is_in_ring=state.in_ring is not None,
            is_fence_open=state.fence.is_open(self._runtime.now()),
            is_settled=not is_busy,
        )
        if state_for(facts).status is Status.SERVING:
            state.reach(Stage.READY)
        return facts

    async def _myself(self, _timeout: float) -> Sequence[Member]:
        return [self.state.me]
