"""One request's keys at their home: most are decided at once, and the rest after a wait."""

from collections.abc import Sequence
from typing import cast

from rjcache._core.limits import BATCH_BYTES
from rjcache._core.runtime import Clock, Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.recipient import HandOff, Recipient
from rjcache_node.core.keys.home import READS, Home, Need, OnLoan
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.lending.near_lender import NearLender
from rjcache_node.core.state.calls import DEFERRED
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.state.timing import expiry
from rjcache_node.core.store.entry import Pointer

_NO_ARGUMENTS = pb.Write()
# These may put an entry's expiry off, so its spilled copy must last as long.
_PROLONG = (pb.OP_TOUCH, pb.OP_EXPIRE)
_NOT_YET = pb.Result(outcome=pb.OUTCOME_NOT_HOME)
_UNREACHABLE = pb.Result(outcome=pb.OUTCOME_UNREACHABLE)
# Seconds between probes of a peer that failed to answer.
_PROBE_INTERVAL = 0.25
# A shorter wait says more about its caller's haste than about the peer.
_FAIR_WAIT = 0.2
# A caller that can wait this many times longer gets a try of its own.
_MORE_PATIENT = 1.25
# Seconds of work, after which a request's other keys are deferred. Some take milliseconds each.
_LONGEST_TURN = 0.025


class Batch:
    __slots__ = ("copies", "keys", "needs", "op", "put_off", "reply_bytes", "results", "writes")

    def __init__(self, op: int, keys: Sequence[bytes], writes: Sequence[pb.Write]) -> None:
        self.op = op
        self.keys = keys
        self.writes = writes or [_NO_ARGUMENTS] * len(keys)
        self.results = [_NOT_YET] * len(keys)
        self.needs: dict[int, Need] = {}
        self.copies: dict[Pointer, pb.Result] = {}
        # By incarnation: peers that were slow and will be asked last, and the time they have had.
        self.put_off: dict[int, float] = {}
        self.reply_bytes = 0

    def decide(self, home: Home, indexes: Sequence[int], now: float, clock: Clock) -> None:
        op, keys, writes, copies = self.op, self.keys, self.writes, self.copies
        needed, self.needs = self.needs, {}
        turn_ends, is_late = now + _LONGEST_TURN, False
        for index in indexes:
            if self.reply_bytes > BATCH_BYTES or is_late:
                self.results[index] = DEFERRED
                continue
            result = home.apply(op, keys[index], writes[index], copies, now)
            if isinstance(result, pb.Result):
                self.results[index] = result
                self.reply_bytes += len(result.value)
            else:
                self.needs[index] = result
            is_late = clock.now() > turn_ends
        # The copies have been used, and a batch must not pile values up.
        for index, need in needed.items():
            if isinstance(need, Pointer) and index not in self.needs:
                copies.pop(need, None)


class Waiter:
    """Gets what a batch needs. Everything is then decided afresh, as anything may have changed."""

    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        home: Home,
        recipient: Recipient,
        lender: Lender,
        near: NearLender,
        peers: Peers,
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._home = home
        self._recipient = recipient
        self._lender = lender
        self._near = near
        self._peers = peers
        # By incarnation: peers that have not answered since a wait of so many seconds failed.
        self._silent: dict[int, float] = {}

    async def finish(self, batch: Batch, deadline: float) -> None:
        while batch.needs and (wait := deadline - self._runtime.now()) > 0:
            first_version = next(self._home.versions)
            await self._meet_a_need(batch, wait)
            now = self._runtime.now()
            if not self._state.fence.is_open(now):
                return
            if batch.op not in READS:
                self._drop_overtaken(batch, first_version, now)
            batch.decide(self._home, list(batch.needs), now, self._runtime)

    def _drop_overtaken(self, batch: Batch, first_version: int, now: float) -> None:
        """A put needs no peer. It may be from the same caller, who gave up on the earlier write.

        A caller that is still waiting sends its write again.
        """
        for index, need in list(batch.needs.items()):
            if self._home.has_overtaken(batch.keys[index], need, first_version, now):
                del batch.needs[index]

    async def _meet_a_need(self, batch: Batch, wait: float) -> None:
        needs = batch.needs
        if remote := [need for need in needs.values() if isinstance(need, HandOff | Pointer)]:
            need = min(remote, key=lambda need: _peer_for(need) in batch.put_off)
            await self._turn_to_peer(batch, need, wait)
        elif lent := [batch.keys[i] for i, other in needs.items() if isinstance(other, OnLoan)]:
            await self._recall(lent, wait)
        else:
            await self._state.changed.wait(wait)

    async def _recall(self, keys: list[bytes], wait: float) -> None:
        """Neither kind of copy goes out again while the other is waited for."""
        deadline = self._runtime.now() + wait
        with self._lender.withholding(keys):
            await self._lender.recall(keys, wait)
            await self._near.wait_to_write(keys, deadline)

    async def _turn_to_peer(self, batch: Batch, need: HandOff | Pointer, wait: float) -> None:
        """It gets all the time left, unless half must be kept for other keys or for a delete."""
        peer = _peer_for(need)
        group = [index for index, other in batch.needs.items() if _go_together(need, other)]
        is_alone, is_delete = len(group) == len(batch.needs), batch.op == pb.OP_DELETE
        share = wait if is_alone and not is_delete else wait / 2
        if share > self._silent.get(peer, 0.0) * _MORE_PATIENT:
            if await self._ask(batch, need, group, share):
                return
            if not (is_alone or is_delete or peer in batch.put_off):
                batch.put_off[peer] = share
                return
            self._note_silence(peer, share + batch.put_off.get(peer, 0.0))
        if is_delete:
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
        request = self._peers.request(pb.OP_READ_COPY, holder, wait)
        for index, pointer in zip(group, pointers, strict=True):
            request.keys.append(batch.keys[index])
            ttl = expiry(batch.writes[index], 0) if batch.op in _PROLONG else None
            request.writes.add(token=pointer.token, ttl=ttl, peek=batch.op == pb.OP_INSPECT)
        if (reply := await self._peers.ask(holder, request)) is None:
            return False
        for pointer, result in zip(pointers, reply.results, strict=True):
            if result.outcome != pb.OUTCOME_DEFERRED:
                batch.copies[pointer] = result
        return True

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
        """In the background, since other keys share a message with any key that waits."""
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
    """An invalidation must not depend on a third node."""
    for index in group:
        if isinstance(need := batch.needs[index], HandOff):
            need.settle(batch.keys[index])
        elif isinstance(need, Pointer):
            batch.copies[need] = pb.Result()


def _give_up(batch: Batch, group: Sequence[int]) -> None:
    for index in group:
        batch.results[index] = _UNREACHABLE
        del batch.needs[index]
