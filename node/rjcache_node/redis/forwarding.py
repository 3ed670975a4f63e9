# cython: annotation_typing=False
"""Sending runs to their homes. This is compiled where there is a compiler.

In the usual case, all callers' runs for one home go in one message on the loop's next turn. The
home waits for nothing on their account, so that none holds up the others. Any that it leaves undone
goes the longer way: GETs as a shared get, and the rest to `RunDelivery`.
"""

import math
from array import array
from functools import partial
from typing import Any

from rjcache._core import limits
from rjcache._core.cluster.ring import Member
from rjcache._core.routing.delivery import in_doubt, unconfirmed_by_replica
from rjcache._core.routing.network import Failure, lacks
from rjcache._core.routing.plain_calls import Headers
from rjcache._core.routing.plain_messages import KEY_FIELDS, VALUE_FIELDS, Encoded
from rjcache._core.routing.replicas import grace_after, wait_for_home
from rjcache._core.routing.router import Router
from rjcache.v1 import node_pb2 as pb
from rjcache_node.redis.delivery import RunDelivery
from rjcache_node.redis.run import Run
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.post import report

# The header makes C variables of these.
_BATCH_KEYS, _BATCH_BYTES, _NOT_RUN = limits.BATCH_KEYS, limits.BATCH_BYTES, limits.ABSENT


class _Batch:
    def __init__(self, op: pb.Op.ValueType, home: Member) -> None:
        self.op, self.home = op, home
        self.runs: list[Run] = []
        # Of the message. The first is the place for its header.
        self.parts = [b""]
        self.size = 0
        # If it has only a part of the timeout: when the whole of that would end.
        self.deadline = -math.inf


class Forwarder:
    def __init__(self, router: Router, commons: Commons, delivery: RunDelivery) -> None:
        self._view, self._timeout = router.view, router.sender.timeout
        self._loop, self._post, self._gets = commons.loop, commons.post, commons.gets
        self._delivery = delivery
        # By home: the batches that still take runs.
        self._reads: dict[Member, _Batch] = {}
        self._writes: dict[Member, _Batch] = {}
        self._unsent: list[_Batch] = []
        self._headers: dict[int, Headers] = {}
        self._ring: Any = None
        self._members: list[Member] = []
        # By cell: its owner's place among those. Unlike `Ring.owners`, it fits a CPU's cache.
        self._owners = array("H")
        self._lent: dict[bytes, Any] = {}

    def send(self, run: Run) -> None:
        """It is notified on a later turn."""
        if not self._unsent:
            self._begin_turn()
        encoded = run.encoded(0)
        size = len(run.key) + len(encoded)
        is_lent = run.has_only_gets and len(self._lent) > 0 and run.key in self._lent
        if self._ring is None or size > _BATCH_BYTES or is_lent:
            self.send_the_longer_way(run)
            return
        has_cell = 0 <= run.cell < len(self._owners)
        home = self._members[self._owners[run.cell]] if has_cell else self._ring.home(run.key)
        batch = self._batch_for(home, run.writes, size)
        batch.runs.append(run)
        batch.parts.append(KEY_FIELDS[len(run.key)])
        batch.parts.append(run.key)
        batch.parts.append(VALUE_FIELDS[len(encoded)])
        batch.parts.append(encoded)
        batch.size += size

    def send_the_longer_way(self, run: Run) -> None:
        if run.has_only_gets:
            run.is_get = True
            self._gets.start(run.key, run.take_value)
        else:
            self._loop.start(self._deliver(run), report)

    def _begin_turn(self) -> None:
        ring = self._view.ring
        if ring is not self._ring and ring is not None:
            self._ring, self._members = ring, list(ring.members)
            places = {member: place for place, member in enumerate(self._members)}
            self._owners = array("H", map(places.__getitem__, ring.owners))
        self._lent = self._view.hints.by_key

    def _batch_for(self, home: Member, writes: bool, size: int) -> _Batch:
        batches = self._writes if writes else self._reads
        batch = batches.get(home)
        if batch is None or len(batch.runs) == _BATCH_KEYS or batch.size + size > _BATCH_BYTES:
            batch = batches[home] = _Batch(pb.OP_RUN if writes else pb.OP_READ_RUN, home)
            if not self._unsent:
                self._post.soon(self._send_all)
            self._unsent.append(batch)
        return batch

    def _send_all(self) -> None:
        unsent, self._unsent = self._unsent, []
        self._reads.clear()
        self._writes.clear()
        for batch in unsent:
            self._send_batch(batch)

    def _send_batch(self, batch: _Batch) -> None:
        view: Any = self._view
        delivery, home = self._delivery, batch.home
        is_unusual = home.incarnation in view.suspects or home.incarnation in delivery.without_runs
        if is_unusual or (view.loads.full and batch.op == pb.OP_RUN and delivery.is_full(home)):
            self._take_results(batch, [])
            return
        headers = self._headers.get(batch.op)
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            # With a timeout of 0 the home does not wait.
            headers = self._headers[batch.op] = Headers(batch.op, view.ring, view.loads, 0)
        batch.parts[0] = headers[home]
        wait = wait_for_home(batch.op, view.ring, self._timeout)
        if wait < self._timeout:
            batch.deadline = self._loop.now() + self._timeout
        request, batch.parts = Encoded(batch.op, wait, b"".join(batch.parts)), []
        self._post.send(home, request, partial(self._on_reply, batch))

    def _on_reply(self, batch: _Batch, reply: pb.Reply | Failure) -> None:
        if not isinstance(reply, Failure) and (marks := reply.encodings):
            self._take_bare(batch, reply.values[:], marks)
        else:
            self._take_in_full(batch, reply)

    def _take_bare(self, batch: _Batch, values: list[bytes], marks: bytes) -> None:
        for at in range(len(batch.runs)):
            self._settle(batch.runs[at], None if marks[at] == _NOT_RUN else values[at])

    def _take_in_full(self, batch: _Batch, reply: pb.Reply | Failure) -> None:
        grace_ends = grace_after(batch.deadline, self._loop.now(), self._timeout)
        cause = self._view.learn(batch.home, reply, grace_ends)
        if not isinstance(reply, Failure):
            if lacks(batch.home, batch.op, reply):
                self._delivery.note_lack_of_runs(batch.home)
            self._take_results(batch, reply.results[:])
        elif reply.maybe_applied and batch.op == pb.OP_RUN:
            for run in batch.runs:
                self._delivery.fail(run, in_doubt(cause))
                run.notify()
        else:
            self._take_results(batch, [])

    def _take_results(self, batch: _Batch, results: list[pb.Result]) -> None:
        """With no results, none was carried out."""
        for at in range(len(batch.runs)):
            run = batch.runs[at]
            outcome = results[at].outcome if at < len(results) else pb.OUTCOME_NOT_HOME
            if outcome == pb.OUTCOME_IN_DOUBT:
                self._delivery.fail(run, unconfirmed_by_replica(batch.home))
                run.notify()
            else:
                self._settle(run, results[at].value if outcome == pb.OUTCOME_DONE else None)

    def _settle(self, run: Run, replies: bytes | None) -> None:
        if replies is None or (run.has_only_gets and not replies):
            self.send_the_longer_way(run)
        else:
            run.answer_as_sent(replies)
            run.notify()

    async def _deliver(self, run: Run) -> None:
        await self._delivery.deliver(run, is_alone=False)
        run.notify()
