"""Leaving without costing a hit.

The node asks to leave, and the next ring gives its cells to others, who fetch their entries.
Meanwhile it moves the values that have spilled here to other nodes. The ring after that removes it.
"""

import logging
import math

from rjcache._core.limits import split_batch
from rjcache._core.routing.router import Router
from rjcache._core.runtime import Runtime
from rjcache._errors import CacheError, Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.state.entries import Entries, is_copy_key, parse_copy_key
from rjcache_node.core.state.lifecycle import Stage, Status
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.state.timing import time_left
from rjcache_node.core.store.store import EVERYTHING

log = logging.getLogger("rjcache.node")

# Seconds.
_CHECK_EVERY = 0.05
_RETRY_PAUSE = 0.3
_ANSWER_WITHIN = 0.3
# Seconds to wait for a node that is starting, when every other one is leaving too.
_PATIENCE_ALONE = 1.0
# Lease TTLs to wait for etcd or a coordinator, which is time for either to restart.
_PATIENCE = 5
_PEERS_ASKED = 3


class Drain:
    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        entries: Entries,
        peers: Peers,
        donor: Donor,
        router: Router,
    ) -> None:
        self._runtime = runtime
        self._session = state.session
        self._peers = peers
        self._state = state
        self._entries = entries
        self._donor = donor
        self._router = router
        self._moving = False
        self._moved = False

    @property
    def has_spilled_to_move(self) -> bool:
        me = self._state.in_ring
        return me is not None and me.draining and not self._moved

    async def run(self, timeout: float) -> str:
        """Returns "" once this node is out of the ring, or else why it gave up waiting for that."""
        clock = self._runtime
        self._state.reach(Stage.LEAVING)
        self._session.wake()
        deadline, stuck_since, alone_since = clock.now() + timeout, math.inf, math.inf
        while self._state.in_ring:
            if self.has_spilled_to_move and not self._moving:
                self._moving = True
                clock.spawn(self._move_spilled())
            is_alone, obstacle, now = await self._is_alone(), self._why_stuck(), clock.now()
            alone_since = min(alone_since, now) if is_alone else math.inf
            stuck_since = min(stuck_since, now) if obstacle else math.inf
            if now - alone_since > _PATIENCE_ALONE:
                return f"{obstacle}, and no node is staying" if obstacle else "no node is staying"
            if now - stuck_since > _PATIENCE * self._state.me.lease_ttl:
                return obstacle
            if now > deadline:
                return "the drain timeout has passed"
            await self._state.changed.wait(_CHECK_EVERY)
        return ""

    async def _is_alone(self) -> bool:
        """Whether no node is staying to take the cells. While etcd is away, ask some members."""
        state, ring = self._state, self._state.ring
        if not self._session.trouble or ring is None:
            # It is None until the registrations have been read, which they soon will be.
            return state.is_anyone_staying is False
        if len(ring.members) == 1:
            # With no etcd and no peer to ask, not knowing counts as nobody.
            return not state.is_anyone_staying
        others = [member for member in ring.members if member is not state.in_ring]
        start = self._runtime.random_id() % len(ring.members)
        asked = [*others[start:], *others[:start]][:_PEERS_ASKED]
        replies = await self._peers.ask_all(
            [(peer, self._peers.request(pb.OP_STATUS, peer, _ANSWER_WITHIN)) for peer in asked]
        )
        # A peer that does not answer cannot take cells either.
        return all(reply is None or reply.state.state == Status.DRAINING for reply in replies)

    def _why_stuck(self) -> str:
        """Why the drain can make no progress just now, or ""."""
        me, snapshot = self._state.in_ring, self._state.snapshot
        if self._session.trouble or snapshot is None:
            return "etcd is away"
        under_way = me and me.draining and (self._donor.is_busy or self.has_spilled_to_move)
        return "" if snapshot.leader or under_way else "no coordinator leads"

    async def _move_spilled(self) -> None:
        clock, cursor = self._runtime, None
        # Seconds for all retries together, so that an unreachable home cannot hold the drain up.
        patience = 2 * self._state.me.lease_ttl
        while cursor != 0:
            found, cursor = self._entries.store.scan(cursor or 0, EVERYTHING)
            sizes = {stored: size for stored, _, _, size, _ in found if is_copy_key(stored)}
            held = list(sizes)
            # A batch's values are all read at once, which must take neither long nor much memory.
            for part in split_batch(list(sizes.values())):
                copies = await self._move(held[part])
                while copies and patience > 0:
                    began = clock.now()
                    await clock.sleep(_RETRY_PAUSE)
                    copies = await self._move(copies)
                    # Homes may be waiting for etcd, so time without it does not count.
                    if self._session.is_steady_for(self._state.me.lease_ttl):
                        patience -= clock.now() - began
            await clock.sleep(0)
        self._moved = True
        self._session.wake()

    async def _move(self, copies: list[bytes]) -> list[bytes]:
        """Send spilled values on. Returns those to try again. Sending one twice is harmless."""
        now = self._runtime.now()
        sent, keys, writes = [], [], []
        for stored, warmth in zip(copies, self._entries.store.warmths(copies), strict=True):
            if copy := self._entries.find(stored, 0, now, is_use=False):
                key, token = parse_copy_key(stored)
                sent.append(stored)
                keys.append(key)
                ttl = time_left(copy.expires, now)
                write = pb.Write(value=copy.payload, encoding=copy.encoding, ttl=ttl)
                write.expect, write.warmth = token, warmth
                writes.append(write)
        try:
            answers = await self._router.many(pb.OP_MOVE, keys, writes)
        except CacheError as error:
            log.warning("could not move %d copies: %s", len(keys), error)
            return []
        return [
            stored
            for stored, answer in zip(sent, answers, strict=True)
            if isinstance(answer, Unavailable)
        ]
