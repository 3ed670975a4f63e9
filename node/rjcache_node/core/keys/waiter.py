"""Getting what a batch's keys wait for: the barrier, recalls, and donors' and holders' answers."""

from collections.abc import Sequence
from typing import cast

from rjcache._core.operations import OPERATIONS, READS
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.recipient import HandOff, Recipient
from rjcache_node.core.keys.batch import Batch
from rjcache_node.core.keys.gate import CopiesOut, Gate, Need
from rjcache_node.core.keys.home import DONE, UNREACHABLE
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.state.timing import expiry
from rjcache_node.core.store.entry import Pointer

# Seconds between probes of a peer that failed to answer.
_PROBE_INTERVAL = 0.25
# Seconds. A peer is not counted as silent for failing to answer in less.
_FAIR_WAIT = 0.2
# A silent peer is asked all the same by a caller that can wait this many times longer.
_MORE_PATIENT = 1.25


class Waiter:
    """Gets what a batch needs. Everything is then decided afresh, as anything may have changed."""

    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        gate: Gate,
        recipient: Recipient,
        copies: RemoteCopies,
        peers: Peers,
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._gate = gate
        self._recipient = recipient
        self._copies = copies
        self._peers = peers
        # By incarnation: peers that have not answered since a wait of so many seconds failed.
        self._silent: dict[int, float] = {}

    async def finish(self, batch: Batch, deadline: float) -> None:
        while batch.needs and (wait := deadline - self._runtime.now()) > 0:
            version_before = self._gate.take_version()
            await self._meet_a_need(batch, wait)
            now = self._runtime.now()
            if not self._state.fence.is_open(now):
                return
            if batch.op not in READS:
                self._drop_overtaken(batch, version_before, now)
            batch.decide(self._gate, list(batch.needs), now, self._runtime)

    def _drop_overtaken(self, batch: Batch, version_before: int, now: float) -> None:
        """Give up each write whose key got a new entry while it waited for a peer. Otherwise:

        1. An INCR waits for a donor, and its caller times out.
        2. The caller sends a PUT, which needs no donor and is applied at once.
        3. The donor answers, and the INCR lands on top of the later PUT.

        A caller that is still waiting hears that nothing was applied, and sends its write again.
        """
        for index, need in list(batch.needs.items()):
            if self._gate.was_replaced(batch.keys[index], need, version_before, now):
                del batch.needs[index]

    async def _meet_a_need(self, batch: Batch, wait: float) -> None:
        needs = batch.needs
        if remote := [need for need in needs.values() if isinstance(need, HandOff | Pointer)]:
            need = min(remote, key=lambda need: _peer_for(need) in batch.slow_peers)
            await self._turn_to_peer(batch, need, wait)
        elif out := [batch.keys[at] for at, each in needs.items() if isinstance(each, CopiesOut)]:
            await self._copies.recall_keys(out, self._runtime.now() + wait)
        else:
            await self._state.changed.wait(wait)

    async def _turn_to_peer(self, batch: Batch, need: HandOff | Pointer, wait: float) -> None:
        """Ask one donor or holder about all the keys that need it.

        - A peer that was lately silent for as long as this caller can wait is not asked.
        - If other keys need something else, the peer gets half of the time left. If it is slow, it
          is asked once more, after the others.
        - A delete also waits only half, and then goes ahead without an answer. That would say that
          the key was absent, so it is not for a promotion's hand-off, whose donor is this node.
        - Otherwise, with no answer, its keys fail as unreachable.
        """
        peer = _peer_for(need)
        group = [index for index, other in batch.needs.items() if _go_together(need, other)]
        is_only_need = len(group) == len(batch.needs)
        goes_ahead = batch.op == pb.OP_DELETE and not self._is_inherited(need)
        share = wait if is_only_need and not goes_ahead else wait / 2
        if share > self._silent.get(peer, 0.0) * _MORE_PATIENT:
            if await self._ask(batch, need, group, share):
                return
            if not (is_only_need or goes_ahead or peer in batch.slow_peers):
                batch.slow_peers[peer] = share
                return
            self._note_silence(peer, share + batch.slow_peers.get(peer, 0.0))
        if goes_ahead:
            _do_without(batch, group)
        elif self._is_still_needed(need):
            _give_up(batch, group)

    async def _ask(
        self, batch: Batch, need: HandOff | Pointer, group: list[int], wait: float
    ) -> bool:
        """False if the peer did not answer."""
        if isinstance(need, HandOff):
            return await self._recipient.fetch(need, [batch.keys[index] for index in group], wait)
        if (holder := self._state.member(need.holder)) is None:
            return False
        pointers = [cast(Pointer, batch.needs[index]) for index in group]
        operation = OPERATIONS[batch.op]
        request = self._peers.request(pb.OP_READ_COPY, holder, wait)
        for index, pointer in zip(group, pointers, strict=True):
            request.keys.append(batch.keys[index])
            ttl = expiry(batch.writes[index], 0) if operation.prolongs else None
            request.writes.add(token=pointer.token, ttl=ttl, peek=not operation.is_use)
        if (reply := await self._peers.ask(holder, request)) is None:
            return False
        for pointer, result in zip(pointers, reply.results, strict=True):
            if result.outcome != pb.OUTCOME_DEFERRED:
                batch.holder_answers[pointer] = result
        return True

    def _is_inherited(self, need: HandOff | Pointer) -> bool:
        return isinstance(need, HandOff) and _peer_for(need) == self._state.me.incarnation

    def _is_still_needed(self, need: HandOff | Pointer) -> bool:
        if isinstance(need, HandOff):
            return not need.is_over
        return self._state.member(need.holder) is not None

    def _note_silence(self, peer: int, waited: float) -> None:
        if waited >= _FAIR_WAIT:
            if peer not in self._silent:
                self._runtime.spawn(self._await_return(peer))
            self._silent[peer] = waited

    async def _await_return(self, peer: int) -> None:
        """Probe a silent peer until it answers. Within a request, that would delay other keys."""
        try:
            while member := self._state.member(peer):
                probe = self._peers.request(pb.OP_STATUS, member, self._silent[peer])
                if await self._peers.ask(member, probe) is not None:
                    return
                await self._runtime.sleep(_PROBE_INTERVAL)
        finally:
            del self._silent[peer]


def _peer_for(need: HandOff | Pointer) -> int:
    return need.donor.incarnation if isinstance(need, HandOff) else need.holder


def _go_together(need: HandOff | Pointer, other: Need) -> bool:
    if isinstance(need, HandOff):
        return other is need
    return isinstance(other, Pointer) and other.holder == need.holder


def _do_without(batch: Batch, group: Sequence[int]) -> None:
    """Let a delete go ahead with no word from the peer: it must not fail for another's outage."""
    for index in group:
        if isinstance(need := batch.needs[index], HandOff):
            need.settle(batch.keys[index])
        elif isinstance(need, Pointer):
            # As if the holder had the value, so the delete reports that the key was there.
            batch.holder_answers[need] = DONE


def _give_up(batch: Batch, group: Sequence[int]) -> None:
    for index in group:
        batch.results[index] = UNREACHABLE
        del batch.needs[index]
