"""The general path: the one handler behind both transports."""

from collections.abc import Callable, Coroutine
from typing import Any

from rjcache._core.cluster.ring import Ring
from rjcache._core.keys import prefix_for
from rjcache._core.limits import ABSENT, BATCH_BYTES, MAX_BATCH_KEYS
from rjcache._core.routing.delivery import plain_writes
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.keys.batch import DEFERRED, Batch, Waiter
from rjcache_node.core.keys.holder import Holder
from rjcache_node.core.keys.home import READS, Home
from rjcache_node.core.keys.validation import fault_in, fault_in_arguments
from rjcache_node.core.lending.borrower import ASK_THE_HOME, Borrower
from rjcache_node.core.lending.lender import LARGEST_LENT, Lender
from rjcache_node.core.membership.vouching import Vouching
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState

Later = Coroutine[Any, Any, pb.Reply]

_HOME_OPS = {
    *range(pb.OP_GET, pb.OP_MOVE + 1),
    pb.OP_CLAIM,
    pb.OP_KEEP_FILL,
    pb.OP_FILL,
    pb.OP_BORROW,
}
_PLAIN_OPS = (pb.OP_GET_PLAIN, pb.OP_PUT_PLAIN)
# The rest of the caller's timeout is for it to hear that nothing was applied.
_SHARE_OF_TIMEOUT = 0.8
_LONGEST_WAIT = 30.0


class Handler:
    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        entries: Entries,
        home: Home,
        holder: Holder,
        donor: Donor,
        recipient: Recipient,
        vouching: Vouching,
        lender: Lender,
        borrower: Borrower,
        waiter: Waiter,
        describe: Callable[[], pb.NodeState],
        on_progress: Callable[[], None],
    ) -> None:
        self._runtime = runtime
        self._state = state
        self._entries = entries
        self._home = home
        self._donor = donor
        self._recipient = recipient
        self._vouching = vouching
        self._lender = lender
        self._borrower = borrower
        self._waiter = waiter
        self._describe = describe
        self._on_progress = on_progress
        self._holder_ops = {
            pb.OP_HOLD: holder.hold,
            pb.OP_READ_COPY: holder.read,
            pb.OP_RELEASE: holder.release,
        }
        # Key operations served.
        self.requests = 0

    def handle(self, request: pb.Request) -> pb.Reply | Later:
        """Most requests are answered at once. Only those that must wait cost a coroutine."""
        op = request.op
        if op == pb.OP_GET_PLAIN:
            return self._handle(request, pb.OP_GET)
        if op == pb.OP_PUT_PLAIN:
            return self._handle(_spelled_out(request), pb.OP_PUT)
        return self._handle(request, op)

    def _handle(self, request: pb.Request, op: int) -> pb.Reply | Later:
        state = self._state
        keys, writes = request.keys[:], request.writes[:]
        if fault := fault_in(op, keys, writes):
            return pb.Reply(id=request.id, status=pb.STATUS_INVALID, error=fault)
        ring, now = state.ring, self._runtime.now()
        if request.member != state.me.incarnation and (request.member or op != pb.OP_VIEW):
            return self._refuse(request, pb.STATUS_MISDIRECTED, "another node has its address")
        if op == pb.OP_VIEW:
            return self._view(request, now)
        if ring is None or request.cluster != ring.id.cluster or request.epoch > state.epoch:
            return self._catch_up(request, now)
        if op not in _HOME_OPS:
            return self._serve_other(ring, request, keys, writes, now)
        if not state.fence.is_open(now):
            return self._fenced(request)

        self.requests += len(keys)
        if self._lender.is_sampling and op != pb.OP_BORROW:
            self._lender.count(keys, are_reads=op in READS)
        batch = Batch(op, keys, writes)
        batch.decide(self._home, range(len(keys)), now)
        if batch.needs:
            return self._finish(request, batch, _deadline(request, now))
        return self._answer_as_home(request, batch)

    async def _finish(self, request: pb.Request, batch: Batch, deadline: float) -> pb.Reply:
        await self._waiter.finish(batch, deadline)
        return self._answer_as_home(request, batch)

    def _answer_as_home(self, request: pb.Request, batch: Batch) -> pb.Reply:
        reply, lent = self._answer(request), self._lender.lent
        if lent and batch.op == pb.OP_GET:
            for key, result in dict(zip(batch.keys, batch.results, strict=True)).items():
                if key in lent and not result.outcome and len(result.value) <= LARGEST_LENT:
                    reply.view.loans.add(key=key, borrowers=lent[key])
        _add_results(reply, request.op, batch.results)
        return reply

    def _get_lent(self, request: pb.Request, keys: list[bytes], now: float) -> pb.Reply | Later:
        self.requests += len(keys)
        copies = self._borrower.look(keys, now)
        results = [copy for copy in copies if copy is not None]
        if len(results) == len(keys):
            return self._answer(request, results)
        return self._pull(request, keys, copies, _deadline(request, now) - now)

    async def _pull(
        self, request: pb.Request, keys: list[bytes], copies: list[pb.Result | None], wait: float
    ) -> pb.Reply:
        lacking = [key for key, copy in zip(keys, copies, strict=True) if copy is None]
        pulled = await self._borrower.pull(list(dict.fromkeys(lacking)), wait)
        reply = self._each(request, lambda i: copies[i] or pulled.get(keys[i], ASK_THE_HOME))
        for key, answer in pulled.items():
            if not answer.HasField("ttl"):
                reply.view.loans.add(key=key)
        return reply

    def _catch_up(self, request: pb.Request, now: float) -> pb.Reply | Later:
        ring = self._state.ring
        if ring is not None and request.cluster != ring.id.cluster:
            return self._refuse(request, pb.STATUS_NOT_READY, "it has another cluster's ring")
        return self._once(lambda: self._state.epoch >= request.epoch > 0, request, now)

    async def _once(
        self, is_ready: Callable[[], bool], request: pb.Request, now: float
    ) -> pb.Reply:
        deadline = _deadline(request, now)
        while not is_ready():
            if (wait := deadline - self._runtime.now()) <= 0:
                return self._refuse(request, pb.STATUS_NOT_READY, "a change of ring is under way")
            await self._state.changed.wait(wait)
        request.timeout = max(request.timeout - (self._runtime.now() - now), 0)
        reply = self.handle(request)
        return reply if isinstance(reply, pb.Reply) else await reply

    def _view(self, request: pb.Request, now: float) -> pb.Reply:
        if self._state.ring is None:
            return self._refuse(request, pb.STATUS_NOT_READY, "it has no ring yet")
        return self._answer(request) if self._state.fence.is_open(now) else self._fenced(request)

    def _serve_other(
        self, ring: Ring, request: pb.Request, keys: list[bytes], writes: list[pb.Write], now: float
    ) -> pb.Reply | Later:
        if fault := fault_in_arguments(request):
            return self._refuse(request, pb.STATUS_INVALID, fault)
        op = request.op
        if serve := self._holder_ops.get(op):
            self.requests += len(keys) if op != pb.OP_RELEASE else 0
            return self._each(request, lambda index: serve(keys[index], writes[index], now))
        if op == pb.OP_FETCH:
            return self._each(request, lambda i: self._donor.fetch(ring, request, keys[i], now))
        if op == pb.OP_GET_LENT:
            return self._get_lent(request, keys, now)
        if op == pb.OP_CLEAR:
            return self._clear(request, now)
        reply = self._answer(request)
        if op == pb.OP_SCAN:
            self._donor.scan(ring, request, reply, now)
        elif op == pb.OP_END_HAND_OFF:
            self._donor.end(request)
            self._on_progress()
        elif op == pb.OP_RECALL:
            for key in keys:
                self._borrower.give_back(key)
        elif op == pb.OP_VOUCH:
            reply.word = self._vouching.vouch(request, now)
        elif op == pb.OP_STATUS:
            reply.state.CopyFrom(self._describe())
        return reply

    def _clear(self, request: pb.Request, now: float) -> pb.Reply | Later:
        state = self._state
        if request.epoch != state.epoch:
            return self._refuse(request, pb.STATUS_NOT_READY, "the ring has changed")
        if not state.fence.is_open(now):
            return self._fenced(request)
        # Until the barrier, a node that the ring has dropped may be serving these keys uncleared.
        if state.at_barrier:
            return self._once(lambda: not state.at_barrier, request, now)
        prefix = prefix_for(request.namespace)
        self._recipient.clear(prefix)
        self._entries.clear(prefix)
        if lent := self._lender.keys_out(now, lambda key: key.startswith(prefix)):
            return self._recall_cleared(request, lent, _deadline(request, now) - now)
        return self._answer(request)

    async def _recall_cleared(
        self, request: pb.Request, keys: list[bytes], wait: float
    ) -> pb.Reply:
        await self._lender.recall(keys, wait)
        if self._lender.keys_out(self._runtime.now(), keys.__contains__):
            return self._refuse(request, pb.STATUS_NOT_READY, "copies of hot keys are still out")
        return self._answer(request)

    def _each(self, request: pb.Request, serve: Callable[[int], pb.Result]) -> pb.Reply:
        results, size = [], 0
        for index in range(len(request.keys)):
            result = serve(index) if size <= BATCH_BYTES else DEFERRED
            size += len(result.value)
            results.append(result)
        return self._answer(request, results)

    def _fenced(self, request: pb.Request) -> pb.Reply:
        return self._refuse(request, pb.STATUS_FENCED, "it cannot confirm that it is a member")

    def _refuse(self, request: pb.Request, status: pb.Status.ValueType, error: str) -> pb.Reply:
        reply = self._answer(request)
        reply.status, reply.error = status, error
        return reply

    def _answer(self, request: pb.Request, results: list[pb.Result] | None = None) -> pb.Reply:
        """A reply that also brings whatever the caller's view lacks."""
        state, ring = self._state, self._state.ring
        reply = pb.Reply(id=request.id, results=results)
        if ring is None:
            return reply
        if request.cluster != ring.id.cluster:
            # An address can pass to an unrelated cluster's node, which must not recruit callers.
            is_ours = request.member == state.me.incarnation
            if request.member and not (is_ours and state.fence.is_open(self._runtime.now())):
                return reply
            reply.view.ring = ring.encoded
        elif request.epoch < state.epoch:
            reply.view.ring = ring.encoded
        if request.loads != state.loads.version:
            reply.view.loads.CopyFrom(state.loads.message)
        return reply


def _spelled_out(request: pb.Request) -> pb.Request:
    """An OP_PUT_PLAIN with its columns as writes. If they differ in length, it gets no writes."""
    if len(request.values) == len(request.encodings) <= MAX_BATCH_KEYS:
        ttl = request.ttl if request.HasField("ttl") else None
        request.writes.extend(plain_writes(request.values, request.encodings, ttl))
    # A request that has had to wait comes here again.
    request.ClearField("values")
    request.ClearField("encodings")
    return request


def _add_results(reply: pb.Reply, op: int, results: list[pb.Result]) -> None:
    """Bare, for a plain request about which there is nothing else to say."""
    worst = max((result.outcome for result in results), default=pb.OUTCOME_NOT_HOME)
    if op not in _PLAIN_OPS or worst > pb.OUTCOME_MISS or reply.HasField("view"):
        reply.results.extend(results)
    elif op == pb.OP_PUT_PLAIN:
        reply.stored = True
    else:
        reply.values.extend([result.value for result in results])
        reply.encodings = bytes([ABSENT if each.outcome else each.encoding for each in results])


def _deadline(request: pb.Request, now: float) -> float:
    timeout = request.timeout
    return now + (min(timeout * _SHARE_OF_TIMEOUT, _LONGEST_WAIT) if timeout > 0 else 0)
