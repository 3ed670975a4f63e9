"""Writing down for the checker what came of Redis pipelines. It has no I/O and no clock."""

from collections.abc import Sequence

from rjcache._tools.chaos.call import READS, RecordedCall
from rjcache._tools.chaos.collection import Collection
from rjcache._tools.chaos.recording import Error, History, RedisCounts
from rjcache._tools.chaos.redis_members import is_large
from rjcache._tools.chaos.redis_requests import Effect, Failure, Request, Run, lines_of
from rjcache._tools.chaos.redis_wire import ErrorReply, Reply


class RedisLedger:
    """One caller's."""

    def __init__(self, history: History, name: str, *, judges_nils: bool = True) -> None:
        """A nil can be judged only if the nodes answer a failed read with an error.

        Runs may be sent only to such nodes.
        """
        self._judges_nils = judges_nils
        self._history = history
        self._name = name
        self._counts = RedisCounts()
        # Each key's last answered call in the pipeline that is being noted.
        self._last: dict[str, RecordedCall] = {}
        history.redis.append(self._counts)

    def note(
        self,
        requests: Sequence[Request],
        replies: Sequence[Reply],
        start: float,
        end: float,
        *,
        arrivals: Sequence[float] = (),
        silence: str = "no reply",
    ) -> None:
        """One pipeline, with as many of the replies to its lines as came.

        `arrivals` say when each came, which is a stricter test than `end` for all of them.
        `silence` is the error to note for the rest.
        """
        self._last = {}
        padded = [*replies, *[ErrorReply(silence)] * (len(lines_of(requests)) - len(replies))]
        after = 0
        for request in requests:
            first, after = after, after + len(request.lines)
            ended = arrivals[after - 1] if after <= len(arrivals) else end
            for outcome in request.outcomes(padded[first:after]):
                if isinstance(outcome, Failure):
                    self._note_failure(outcome, start, ended)
                else:
                    self._note_answered(outcome, start, ended)

    def note_unsent(self, requests: Sequence[Request], cause: str) -> None:
        for request in requests:
            for outcome in request.outcomes([ErrorReply(cause)] * len(request.lines)):
                assert isinstance(outcome, Failure)
                self._note_error(outcome._replace(unknown=()))

    def _note_answered(self, outcome: Effect | Run, start: float, end: float) -> None:
        first, *rest = parts = outcome.parts if isinstance(outcome, Run) else [outcome]
        self._counts.runs += isinstance(outcome, Run)
        for part in parts:
            self._count(part)
        if self._judges_nils or not _is_nil(first):
            call = self._call(first, start, end, rest)
            self._history.calls.append(call)
            self._last[first.key] = call

    def _count(self, effect: Effect) -> None:
        is_read, is_nil = effect.kind in READS, _is_nil(effect)
        self._counts.hits += is_read and not is_nil
        self._counts.nils += is_nil
        self._counts.judged_nils += is_nil and self._judges_nils
        self._counts.writes += not is_read
        self._counts.increments += effect.kind == "incr"
        subject = effect.value or effect.result
        self._counts.collections += isinstance(subject, Collection)
        self._counts.large_collections += bool(effect.result) and is_large(subject)

    def _note_failure(self, failure: Failure, start: float, end: float) -> None:
        self._note_error(failure)
        self._history.calls.extend([self._call(write, start, end) for write in failure.unknown])

    def _note_error(self, failure: Failure) -> None:
        keys, is_write, message, unknown = failure
        self._history.errors.append(Error(is_write, keys, bool(unknown), message))

    def _call(
        self, effect: Effect, start: float, end: float, then: Sequence[Effect] = ()
    ) -> RecordedCall:
        return RecordedCall(
            **effect._asdict(),
            start=start,
            end=end,
            client=self._name,
            follows=self._last.get(effect.key),
            then=tuple(self._call(part, start, end) for part in then),
        )


def _is_nil(effect: Effect) -> bool:
    return effect.kind in READS and effect.result is None
