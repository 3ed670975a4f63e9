# cython: annotation_typing=False
"""Sending runs to their homes. This is compiled where there is a compiler.

In the usual case all callers' runs for one home go in one message. The home waits for nothing on
their account, so that none holds up the others. Any that it leaves undone goes to `RunDelivery`.
"""

from typing import Any

from rjcache._core import limits
from rjcache._core.cluster.ring import Member
from rjcache._core.routing.delivery import in_doubt
from rjcache._core.routing.network import Failure
from rjcache._core.routing.plain_calls import Headers
from rjcache._core.routing.plain_messages import KEY_FIELDS, VALUE_FIELDS, Encoded
from rjcache._core.routing.router import Router
from rjcache._core.runtime import Loop
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.runs import encode
from rjcache_node.redis.delivery import RunDelivery
from rjcache_node.redis.run import Run
from rjcache_node.sharing.batcher import Batcher, report

# The header makes C variables of these.
_BATCH_BYTES, _NOT_RUN = limits.BATCH_BYTES, limits.ABSENT


class Forwarder:
    def __init__(self, router: Router, loop: Loop, delivery: RunDelivery) -> None:
        self._view, self._sender = router.view, router.sender
        self._loop = loop
        self._delivery = delivery
        self._reads = Batcher(loop, self._send_reads)
        self._writes = Batcher(loop, self._send_writes)
        self._headers: dict[int, Headers] = {}

    def send(self, run: Run) -> None:
        """It is notified on a later turn."""
        ring = self._view.ring
        if ring is not None:
            encoded = encode(run.flags(), run.words)
            size = len(run.key) + len(encoded)
            if size <= _BATCH_BYTES:
                (self._writes if run.writes else self._reads).add(
                    ring.home(run.key), (run, encoded), size
                )
                return
        self._see_through(run)

    async def _send_reads(self, home: Member, batch: list[tuple[Run, bytes]]) -> None:
        await self._send(pb.OP_READ_RUN, home, batch)

    async def _send_writes(self, home: Member, batch: list[tuple[Run, bytes]]) -> None:
        await self._send(pb.OP_RUN, home, batch)

    async def _send(
        self, op: pb.Op.ValueType, home: Member, batch: list[tuple[Run, bytes]]
    ) -> None:
        if not self._is_usual(op, home):
            self._take_results([], batch)
            return
        request = Encoded(op, self._sender.timeout, self._message(op, home, batch))
        try:
            reply = await self._sender.network.call(home, request)
            cause = self._view.learn(home, reply)
        except Exception as error:
            self._fail(batch, error)
            return
        if not isinstance(reply, Failure):
            if marks := reply.encodings:
                self._take_bare(reply.values[:], marks, batch)
            else:
                self._take_results(reply.results[:], batch)
        elif reply.maybe_applied and op == pb.OP_RUN:
            self._fail(batch, in_doubt(cause))
        else:
            self._take_results([], batch)

    def _is_usual(self, op: pb.Op.ValueType, home: Member) -> bool:
        delivery, incarnation = self._delivery, home.incarnation
        if incarnation in self._view.suspects or incarnation in delivery.without_runs:
            return False
        return op == pb.OP_READ_RUN or not delivery.is_full(home)

    def _message(self, op: pb.Op.ValueType, home: Member, batch: list[tuple[Run, bytes]]) -> bytes:
        view: Any = self._view
        headers = self._headers.get(op)
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            # With a timeout of 0 the home does not wait.
            headers = self._headers[op] = Headers(op, view.ring, view.loads, 0)
        parts = [headers[home]]
        for run, encoded in batch:
            parts.append(KEY_FIELDS[len(run.key)])
            parts.append(run.key)
            parts.append(VALUE_FIELDS[len(encoded)])
            parts.append(encoded)
        return b"".join(parts)

    def _take_bare(self, values: list[bytes], marks: bytes, batch: list[tuple[Run, bytes]]) -> None:
        for at in range(len(batch)):
            self._settle(batch[at][0], None if marks[at] == _NOT_RUN else values[at])

    def _take_results(self, results: list[pb.Result], batch: list[tuple[Run, bytes]]) -> None:
        """With no results, none was carried out."""
        for at in range(len(batch)):
            is_done = at < len(results) and results[at].outcome == pb.OUTCOME_DONE
            self._settle(batch[at][0], results[at].value if is_done else None)

    def _settle(self, run: Run, replies: bytes | None) -> None:
        if replies is None:
            self._see_through(run)
        else:
            run.answer_as_sent(replies)
            run.notify()

    def _fail(self, batch: list[tuple[Run, bytes]], error: Exception) -> None:
        for run, _ in batch:
            self._delivery.fail(run, error)
            run.notify()

    def _see_through(self, run: Run) -> None:
        self._loop.start(self._deliver(run), report)

    async def _deliver(self, run: Run) -> None:
        await self._delivery.deliver(run, is_alone=False)
        run.notify()
