"""What one key may do if no entry may vanish, as with replicas and one failure at a time.

All that `register.py` forbids is forbidden here too. Besides, a call may find the key absent only
after a delete or a clear, after the removal of its last member, or once its TTL may have run out.
A write of unknown outcome can be any of those, or can set the TTL, and is then spent.

So the history must have *every* write that may have been applied. That includes failed deletes,
and a failed clear for each key that it covers, which the other mode can do without.

A clear is sent again if the ring changes under it, so it may take effect many times while it runs.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

from rjcache._tools.chaos.call import RecordedCall
from rjcache._tools.chaos.collection import Collection
from rjcache._tools.chaos.register import Register, State, found_nothing, is_version_of

# Seconds. A copy's TTL is counted from before it was sent, so a replica's, or one that a donor
# handed over, runs out a little before the original would have.
EARLY_EXPIRY = 0.15
# The other writes store their own value only in a key that is absent.
_OVERWRITES = ("put", "keep_ttl", "replace")


class StrictRegister(Register):
    def __init__(self, calls: Sequence[RecordedCall], clock_error: float, early: float) -> None:
        super().__init__(calls, clock_error)
        self._early = early
        self._clears = [call for call in calls if call.kind == "clear"]
        self._deletes: list[RecordedCall] = []

    def may_apply(self, write: RecordedCall) -> None:
        if write.kind in ("delete", "clear"):
            self._deletes.append(write)
        else:
            super().may_apply(write)

    def forget(self, gone: frozenset[RecordedCall]) -> None:
        super().forget(gone)
        self._deletes = [call for call in self._deletes if call not in gone]

    def apply(self, call: RecordedCall, state: State) -> Iterator[State]:
        yield from super().apply(call, state)
        if state.value is not None and any(_overlap(clear, call) for clear in self._clears):
            yield from super().apply(call, state.emptied())

    def _explain(self, call: RecordedCall, state: State) -> Iterator[State]:
        if found_nothing(call):
            yield from self._gone(state, call.end)
        elif call.kind == "replace" and not call.result and is_version_of(call, state.value):
            yield from self._gone(state, call.end)
            overwrites = [write for write in self._spare(state) if write.kind in _OVERWRITES]
            yield from self._after_one_of(self._one_of_each(overwrites), state, call.end)
            yield from (after for after in super()._explain(call, state) if after != state)
        else:
            yield from super()._explain(call, state)

    def _gone(self, state: State, by: float) -> Iterator[State]:
        if state.value is None or self._may_be_removed(state.value):
            yield self._without_members(state)
        elif state.lasts <= by:
            yield state.emptied()
        else:
            for write in self._enders(state, by):
                overtaken = [] if write.kind == "touch" else self._overtaken_by(write)
                yield state.emptied().spending(write, *overtaken)

    def _without_members(self, state: State) -> State:
        """An unknown insert may have come before the last removal, and so have kept the TTL."""
        return state.emptied()._replace(lasts=state.lasts if self._inserts(state) else math.inf)

    def _after(self, call: RecordedCall, state: State) -> State:
        after = super()._after(call, state)
        is_emptied = call.kind == "remove" and after.value is None
        return self._without_members(state) if is_emptied else after

    def _enders(self, state: State, by: float) -> list[RecordedCall]:
        """The unknown writes after which the entry can be gone by then, less any of no more use."""
        deletes = [write for write in self._deletes if write not in state.spent]
        overwrites = [
            write
            for write in self._spare(state)
            if write.kind == "put" or (write.kind == "replace" and write.expected == state.value)
            if self._lasts(write) <= by or self._may_be_removed(write.value)
            if not self._is_seen(write)
        ]
        if deletes and not self._overtaken_by(deletes[0]):
            # A put or a touch can stand in for this delete later, and has other uses too.
            return [deletes[0], *(write for write in overwrites if write.kind == "replace")]
        touches = [
            touch
            for touch in self._touches
            if touch not in state.spent and self._lasts(touch) <= by
        ]
        return self._one_of_each([*deletes, *overwrites, *touches])

    def _may_be_removed(self, held: Hashable) -> bool:
        return isinstance(held, Collection) and self._removable.issuperset(held.each_group())

    def _fresh_starts(self, state: State, by: float) -> Iterator[State]:
        yield from self._gone(state, by)
        puts = [write for write in self._spare(state) if write.kind == "put"]
        rebuilds = [write for write in puts if isinstance(write.value, Collection)]
        yield from self._after_one_of(self._one_of_each(rebuilds), state, by)

    def _inserts(self, state: State) -> list[RecordedCall]:
        return [write for write in self._spare(state) if write.kind == "insert"]

    def _changed_to(self, goal: Collection | None, state: State) -> Iterator[State]:
        if goal is not None:
            yield from super()._changed_to(goal, state)
        elif state.value is None or self._may_be_removed(state.value):
            yield self._without_members(state)

    def _may_precede(self, write: RecordedCall, call: RecordedCall) -> bool:
        # The touch may shorten its life as well as prolong it.
        return call.kind == "touch"

    def _after_one_of(
        self, writes: Sequence[RecordedCall], state: State, by: float
    ) -> Iterator[State]:
        for write in writes:
            if write.kind == "keep_ttl":
                for after in super()._after_one_of([write], state, by):
                    yield after._replace(lasts=state.lasts)
            elif write.kind in _OVERWRITES:
                yield from super()._after_one_of([write], state, by)
            else:
                for gone in self._gone(state, by):
                    if write not in gone.spent:
                        yield from super()._after_one_of([write], gone, by)

    def _effects(self, write: RecordedCall) -> Hashable:
        # A later call can show that a group is absent, so no two groups are interchangeable.
        group = write.value if isinstance(write.value, Collection) else None
        return super()._effects(write), write.kind, self._lasts(write), group

    def _lasts(self, write: RecordedCall) -> float:
        if write.ttl is None:
            return math.inf
        return write.start + write.ttl / self._stretch - self._early


def _overlap(one: RecordedCall, other: RecordedCall) -> bool:
    return one.start <= other.end and other.start <= one.end
