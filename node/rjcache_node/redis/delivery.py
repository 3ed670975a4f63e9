"""Getting a run carried out when one try at a healthy home will not do."""

from collections.abc import Awaitable

from rjcache._core.cluster.ring import Member
from rjcache._core.limits import largest_run, max_frame
from rjcache._core.routing.delivery import Answer, TakesNoRuns, not_applied
from rjcache._core.routing.merging import Merger
from rjcache._core.routing.network import NodeTooOld, too_old
from rjcache._core.routing.router import Router
from rjcache._core.runtime import Loop
from rjcache._core.sizes import format_size
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache.v1.control_pb2 import FEATURE_RUNS
from rjcache_node.core.commands import runs
from rjcache_node.core.commands.context import Context
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.redis.as_operations import AsOperation, Operation
from rjcache_node.redis.run import Run

# Unlike a run, these need neither a donor nor a holder, and so do not fail with one.
_BLIND = (pb.OP_PUT, pb.OP_DELETE)
# Bytes that a request has besides its run: a header, and a key.
_BESIDES_A_RUN = 2**13


class RunDelivery:
    def __init__(
        self, router: Router, loop: Loop, context: Context, *, failed_reads_miss: bool
    ) -> None:
        self._router = router
        self._view = router.view
        self._merged = Merger(loop, router, router.sender.timeout).singles
        self._context = context
        self._absent = KeyState(context) if failed_reads_miss else None
        # Incarnations that have refused a run. A ring from an older leader lists no features, so
        # only a refusal shows that a member lacks this one.
        self.without_runs: set[int] = set()

    async def deliver(self, run: Run, *, is_alone: bool) -> None:
        """Unless it is alone, this stops before a command whose reply may be large."""
        try:
            await self._deliver(run, is_alone)
        except Exception as error:
            self.fail(run, error)

    def fail(self, run: Run, error: Exception) -> None:
        run.fail(error, self._absent, run.count_left())

    def note_lack_of_runs(self, home: Member) -> None:
        members = self._view.ring.by_incarnation if self._view.ring else {}
        self.without_runs = {home.incarnation, *(self.without_runs & members.keys())}

    def is_full(self, home: Member) -> bool:
        """Whether new values for this home should spill."""
        loads = self._view.loads
        return home.incarnation in loads.full and not loads.crowded

    async def _deliver(self, run: Run, is_alone: bool) -> None:
        ring = await self._view.connect(self._context.clock.now() + self._router.sender.timeout)
        home = ring.home(run.key)
        if run.may_be_split() and run.writes and self.is_full(home):
            await self._send_operations(run, is_alone)
            return
        if run.may_be_split() and self._begins_blindly(run):
            await self._send_operation(run, is_alone)
        if not run.count_left():
            return
        answer = await self._send_run(run, home, is_alone)
        if isinstance(answer, TakesNoRuns):
            self.note_lack_of_runs(answer.home)
            refusal = Refusal(f"{too_old(answer.home)}; nothing was changed")
            if run.needs_runs and run.is_atomic():
                raise refusal
            await self._send_operations(run, is_alone, refusal)
        elif isinstance(answer, Unavailable):
            self.fail(run, answer)
        elif answer.outcome == pb.OUTCOME_FULL:
            await self._send_operations(run, is_alone)
        elif answer.outcome == pb.OUTCOME_TOO_LARGE:
            raise Refusal(f"node {home.id} cannot read these commands; nothing was changed")
        else:
            run.answer_as_sent(answer.value)

    async def _send_run(self, run: Run, home: Member, is_alone: bool) -> Answer:
        """OUTCOME_FULL also stands for a run that is too large, but may go as operations."""
        if home.incarnation in self.without_runs:
            return TakesNoRuns(home)
        op = pb.OP_RUN if run.writes else pb.OP_READ_RUN
        # A home closes the connection at too large a frame, and other callers' requests with it.
        is_listed = FEATURE_RUNS in home.features
        most = (largest_run if is_listed else max_frame)(home.max_value) - _BESIDES_A_RUN
        if runs.size_of(run.left()) > most:
            if run.may_be_split() or not (is_listed or run.needs_runs):
                return pb.Result(outcome=pb.OUTCOME_FULL)
            limit = f"node {home.id} takes {format_size(most)} of commands on one key at once"
            return not_applied(op, limit)
        send = self._router.one if is_alone else self._merged.one
        return await send(op, run.key, pb.Write(value=run.encoded(runs.ALONE if is_alone else 0)))

    def _begins_blindly(self, run: Run) -> bool:
        operation = self._as_operation(run).operation()
        return isinstance(operation, Operation) and operation.op in _BLIND

    async def _send_operations(
        self, run: Run, is_alone: bool, for_new_ones: Refusal | None = None
    ) -> None:
        """`for_new_ones` is the answer to any command that no operation spells."""
        while run.count_left() and run.reply_size <= runs.SHARED_REPLIES:
            if for_new_ones and run.next_command()[0].needs_runs:
                run.answer(for_new_ones.reply)
            elif not await self._send_operation(run, is_alone):
                return

    async def _send_operation(self, run: Run, is_alone: bool) -> bool:
        """For the run's next command. False if that has to wait until the run is alone."""
        key = self._as_operation(run)
        if isinstance(operation := key.operation(), bytes):
            run.answer(operation)
            return True
        if operation.returns_value and not is_alone:
            return False
        answer: Answer | NodeTooOld
        try:
            answer = await self._send(run.key, operation)
        except NodeTooOld as error:
            answer = error
        if isinstance(answer, Exception):
            run.fail(answer, self._absent, 1)
        else:
            run.answer(key.reply_to(answer))
        return True

    def _send(self, key: bytes, operation: Operation) -> Awaitable[Answer]:
        op, write = operation
        if op == pb.OP_PUT and write is not None:
            ttl = write.ttl if write.HasField("ttl") else None
            return self._merged.put(key, write.value, ENCODING_BYTES, ttl)
        return (self._router.one if operation.returns_value else self._merged.one)(op, key, write)

    def _as_operation(self, run: Run) -> AsOperation:
        return AsOperation(self._context, *run.next_command(), run.protocol)
