"""What one key of a cache may do: the states that can follow each call.

An entry may vanish at any moment, but may never come back. So a miss is always explicable, and what
it proves is that the entry is gone from then on.

A write of unknown outcome is applied only when a later call needs it, and is then spent.

An incr or an append is a *step*: it makes its value from the one before, and keeps the expiry. The
values that steps lead through from one beginning are a *lineage*.

Inserts and removes keep the expiry too. Their results say little of the rest of the collection, so
those of unknown outcome are applied as late as can be, and such an insert anywhere in a list.

Inside a run nothing vanishes, and no unknown write is applied.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from rjcache._tools.chaos.call import LINEAGE, SHARED_INITIAL, SUFFIX, UNKNOWN, RecordedCall
from rjcache._tools.chaos.collection import TYPES, Collection, type_of


class State(NamedTuple):
    value: Hashable = None
    # By when it must have expired. It is kept after that, as an unknown touch may have saved it.
    expires: float = math.inf
    # Writes that can no longer take effect: unknown ones that have, and fills that were overtaken.
    spent: frozenset[RecordedCall] = frozenset()
    # Until when it cannot have expired. Only `strict.py` keeps track of that.
    lasts: float = math.inf

    def emptied(self) -> "State":
        return State(spent=self.spent)

    def spending(self, *writes: RecordedCall) -> "State":
        return self._replace(spent=self.spent.union(writes))


class _Need(Enum):
    ANYTHING = auto()


@dataclass(frozen=True)
class _Length:
    """Any text of this length, which is all that an append tells of what it found."""

    characters: int


@dataclass(frozen=True)
class _With:
    """Any collection that has this group."""

    group: Collection


@dataclass(frozen=True)
class _Without:
    """Nothing, or any collection of this group's type that lacks it."""

    group: Collection


class Register:
    def __init__(self, calls: Sequence[RecordedCall], clock_error: float) -> None:
        self._stretch = 1 + clock_error
        needs = (_needs(call) for call in calls if call.result is not UNKNOWN)
        self._seen = {beginning for need in needs for beginning in _beginnings(need)}
        self._has_appends = any(call.kind == "append" for call in calls)
        # The fills that may yet be stored, begun or not.
        self._fills = [call for call in calls if call.kind == "fill"]
        self._writes: list[RecordedCall] = []
        self._touches: list[RecordedCall] = []
        # The groups that may have been removed. No remove is spent, as no group is inserted twice.
        self._removable: set[Hashable] = set()

    def may_apply(self, write: RecordedCall) -> None:
        """A write of unknown outcome has been sent."""
        # A delete or a clear adds nothing: entries may vanish anyway. A keep_ttl counts as a put
        # with no TTL, which can do all that it can.
        if write.kind == "touch":
            self._touches.append(write)
        elif write.kind == "remove":
            self._removable.add(write.value)
        elif write.value is not None and (write.kind != "fill" or write in self._fills):
            self._writes.append(write)

    def forget(self, gone: frozenset[RecordedCall]) -> None:
        for calls in (self._fills, self._writes, self._touches):
            calls[:] = [call for call in calls if call not in gone]

    def apply(self, call: RecordedCall, state: State) -> Iterator[State]:
        """Each state that this call can leave. None, if nothing explains its result."""
        if call.kind == "fill":
            yield state
            for gone in self._gone(state, call.end) if call in self._fills else ():
                if call not in gone.spent:
                    yield self._store(call, gone, call.end)
            return
        for before in self._explain(call, state):
            yield from self._after_all(call.then, self._after(call, before))

    def _after_all(self, rest_of_run: Sequence[RecordedCall], state: State) -> Iterator[State]:
        """The state that they leave, if each finds just what the one before it left."""
        for part in rest_of_run:
            if not _finds(part, state.value):
                return
            state = self._after(part, state)
        yield state

    def _explain(self, call: RecordedCall, state: State) -> Iterator[State]:
        """The states in which the call gives its result, after the unknown writes that it takes."""
        need = _needs(call)
        if need is _Need.ANYTHING:
            yield state
            if call.kind == "replace":
                # It may have lost to another, which could not be applied after it.
                rivals = [write for write in self._spare(state) if write.kind == "replace"]
                yield from self._after_one_of(rivals, state, call.end)
                if isinstance(state.value, str) and state.value == call.expected:
                    yield from self._stepped_to(state.value + SUFFIX, state)
            return
        present = list(self._kept_until(call.start, state))
        if isinstance(need, Collection | _With | _Without):
            for start in (*present, *self._fresh_starts(state, call.end)):
                for goal in _nearest(need, start.value):
                    yield from self._changed_to(goal, start)
            return
        if isinstance(need, frozenset):
            present = [kept for kept in present if type_of(kept.value) in need]
            yield from present
            spare = [write for write in self._spare(state) if type_of(write.value) in need]
            # A keep_ttl takes over the expiry of whichever write came just before it.
            if call.kind != "keep_ttl" and present and all(kept == state for kept in present):
                # A write can as well come later, unless this is to prolong it.
                spare = [write for write in spare if self._may_precede(write, call)]
            yield from self._after_one_of(self._one_of_each(spare), state, call.end)
            return
        makers = [write for write in self._spare(state) if _steps(_stored_by(write), need) >= 0]
        for start in (*present, *self._after_one_of(self._one_of_each(makers), state, call.end)):
            yield from self._stepped_to(need, start)

    def _gone(self, state: State, by: float) -> Iterator[State]:
        """The ways in which the key can have come to hold nothing."""
        yield state.emptied()

    def _fresh_starts(self, state: State, by: float) -> Iterator[State]:
        """What unknown inserts can have added to, other than the present entry."""
        return self._gone(state, by)

    def _may_precede(self, write: RecordedCall, call: RecordedCall) -> bool:
        """Whether it can matter that an unknown write came before a call that did not need it."""
        return call.kind == "touch" and self._is_seen(write)

    def _stepped_to(self, goal: Hashable, state: State) -> Iterator[State]:
        """The state after the unknown steps that lead to the goal, if there are enough of them."""
        steps = _steps(state.value, goal)
        if steps == 0:
            yield state
        elif steps > 0 and isinstance(state.value, str):
            for spent in self._appends(state, steps):
                yield state.spending(*spent)._replace(value=state.value + SUFFIX * steps)
        elif steps > 0:
            for spent in self._increments(state, steps):
                yield state.spending(*spent)._replace(value=goal)

    def _changed_to(self, goal: Collection | None, state: State) -> Iterator[State]:
        """The state after the unknown inserts and removes that lead to the goal, if any do."""
        if goal is None:
            yield state.emptied()
        elif (changes := goal.changes_from(state.value)) and changes.removed <= self._removable:
            inserts = [write for write in self._inserts(state) if write.value in changes.inserted]
            if len(inserts) == len(changes.inserted):
                fills = [fill for write in inserts for fill in self._overtaken_by(write)]
                yield state.spending(*inserts, *fills)._replace(value=goal)

    def _inserts(self, state: State) -> list[RecordedCall]:
        """The unknown writes that may add their group. A put of one can do no more than that."""
        return self._spare(state)

    def _after(self, call: RecordedCall, state: State) -> State:
        if isinstance(group := call.value, Collection):
            if call.kind == "insert":
                longer = state._replace(value=group.added_to(state.value))
                return longer.spending(*self._overtaken_by(call))
            if call.kind == "remove":
                rest = group.taken_from(state.value)
                return state._replace(value=rest) if rest else state.emptied()
        match call.kind, call.result:
            case ("put", _) | ("add" | "replace", True):
                return self._store(call, state, call.end)
            case "incr", number if number == _stored_by(call):
                return self._store(call, state, call.end)
            case "incr", number:
                return state._replace(value=number)
            case "append", length if length == len(SUFFIX):
                return self._store(call, state, call.end)
            case "append", _:
                longer = state._replace(value=f"{state.value}{SUFFIX}")
                return longer.spending(*self._overtaken_by(call))
            case "keep_ttl", True:
                stored = self._store(call, state, call.end)
                return stored._replace(expires=state.expires, lasts=state.lasts)
            case "touch", True:
                return state._replace(expires=self._expiry(call, call.end), lasts=self._lasts(call))
            case "replace", _:
                return state.emptied() if is_version_of(call, state.value) else state
            case "delete" | "clear", _:
                return state.emptied().spending(*self._overtaken_by(call))
            case ("get" | "exists", None) | ("touch" | "keep_ttl", _):
                return state.emptied()
            case _:
                return state

    def _store(self, write: RecordedCall, state: State, by: float) -> State:
        """`by` is the latest that it can have been applied."""
        stored = State(_stored_by(write), self._expiry(write, by), state.spent, self._lasts(write))
        return stored.spending(*self._overtaken_by(write))

    def _after_one_of(
        self, writes: Sequence[RecordedCall], state: State, by: float
    ) -> Iterator[State]:
        for write in writes:
            if write.kind != "replace":
                yield self._store(write, state.spending(write), by)
            elif state.value == write.expected:
                for kept in self._kept_until(write.start, state):
                    yield self._store(write, kept.spending(write), by)

    def _kept_until(self, moment: float, state: State) -> Iterator[State]:
        """The ways in which the entry can still be there, after the unknown touches it takes."""
        if state.value is None:
            return
        if moment <= state.expires:
            yield state
            return
        # Of those with one TTL, the last to start is the least use to any other entry.
        in_time = {
            touch.ttl: touch
            for touch in self._touches
            if touch.start <= state.expires and touch not in state.spent
        }
        for touch in in_time.values():
            touched = state.spending(touch)._replace(expires=self._expiry(touch, state.expires))
            yield from self._kept_until(moment, touched)

    def _spare(self, state: State) -> list[RecordedCall]:
        return [write for write in self._writes if write not in state.spent]

    def _increments(self, state: State, total: int) -> Iterator[list[RecordedCall]]:
        """Each choice that adds up to so much, unless another leaves more that is of use."""
        unseen = [write for write in self._spare(state) if not self._is_seen(write)]
        # Those that may yet be needed to begin the shared lineage come last.
        spare = sorted((write for write in unseen if write.kind == "incr"), key=_is_shared)
        ones, twos = ([write for write in spare if write.amount == n] for n in (1, 2))
        most_twos = min(len(twos), total // 2)
        for count in range(most_twos, -1, -1):
            rest = total - 2 * count
            # Two ones can do all that a two can, if either can begin the shared lineage.
            if rest > len(ones) or (count < most_twos and _is_shared(ones[rest - 1])):
                return
            yield twos[:count] + ones[:rest]

    def _appends(self, state: State, count: int) -> Iterator[list[RecordedCall]]:
        """Each choice of so many, with the fills that they overtake. Only those fills differ."""
        spare = [write for write in self._spare(state) if write.kind == "append"]
        spans = [spare[end - count : end] for end in range(count, len(spare) + 1)]
        for fills, span in {tuple(self._overtaken_by(span[-1])): span for span in spans}.items():
            yield [*span, *fills]

    def _one_of_each(self, writes: Sequence[RecordedCall]) -> list[RecordedCall]:
        """Writes whose value nobody saw are interchangeable, if they do the same in other ways."""
        kinds: dict[Hashable, RecordedCall] = {}
        for write in writes:
            is_unique = self._is_seen(write) or write.kind in ("fill", "replace")
            kinds.setdefault(write if is_unique else self._effects(write), write)
        return list(kinds.values())

    def _effects(self, write: RecordedCall) -> Hashable:
        return (
            write.kind == "incr",
            write.amount,
            type_of(write.value),
            # An append's result tells values apart by their lengths.
            len(write.value) if self._has_appends and isinstance(write.value, str) else 0,
            _is_shared(write),
            write.ttl,
            *self._overtaken_by(write),
        )

    def _is_seen(self, write: RecordedCall) -> bool:
        """Whether some call found a value that only this write can have begun."""
        return not _is_shared(write) and _lineage(_stored_by(write)) in self._seen

    def _overtaken_by(self, write: RecordedCall) -> list[RecordedCall]:
        """The fills whose values may be older than this write, and so must not follow it."""
        return [fill for fill in self._fills if fill.computing_from < write.start]

    def _expiry(self, write: RecordedCall, applied_by: float) -> float:
        return math.inf if write.ttl is None else applied_by + write.ttl * self._stretch

    def _lasts(self, write: RecordedCall) -> float:
        return math.inf


def is_version_of(replace: RecordedCall, held: Hashable) -> bool:
    """Whether that must be the version that it asked for."""
    # Appends to an absent key make the same values again, with other versions.
    return held == replace.expected and _lineage(held) != ""


def found_nothing(call: RecordedCall) -> bool:
    """Whether its result shows that the key was absent."""
    match call.kind, call.result:
        case "incr", number:
            return number == _stored_by(call)
        case "append", length:
            return length == len(SUFFIX)
        case ("get" | "exists", None) | ("add", True) | ("delete" | "touch" | "keep_ttl", False):
            return True
    return False


def _needs(call: RecordedCall) -> Hashable:
    """What the key must have held for the call to return what it did. A set is of types."""
    if isinstance(group := call.value, Collection):
        match call.kind, call.result:
            case ("insert", True) | ("remove", False) | ("contains", None):
                return _Without(group)
            case "remove" | "contains", True:
                return _With(group)
        # It counted only some of the members, or an insert found them there already.
        return frozenset()
    match call.kind, call.result:
        case "type", types:
            return types
        case "get", value if value is not None:
            return value
        case "replace", True:
            return call.expected
        case "incr", int(number) if number != _stored_by(call):
            return number - 1
        case "append", int(length) if length != len(SUFFIX):
            return _Length(length - len(SUFFIX))
        case ("add", False) | ("delete" | "exists" | "touch" | "keep_ttl", True):
            return TYPES
        case _:
            return _Need.ANYTHING


def _finds(part: RecordedCall, held: Hashable) -> bool:
    """Whether a later part of a run gives its result in a key that holds just this."""
    match part.kind, part.result:
        case ("put", _) | ("delete", None):
            return True
        case "get", value:
            return value == held
        case "delete" | "touch", was_there:
            return was_there == (held is not None)
        case "type" | "insert" | "remove", _:
            return _meets(_needs(part), held)
        case "incr", number:
            return number == (held + 1 if isinstance(held, int) else _stored_by(part))
    raise ValueError(f"a run cannot go on with {part}")


def _nearest(need: Collection | _With | _Without, held: Hashable) -> Sequence[Collection | None]:
    """What meets the need, and takes the fewest changes to what is held."""
    if isinstance(need, Collection):
        return [need] if need.fits(held) else []
    if not need.group.fits(held):
        return []
    if isinstance(need, _Without):
        return [need.group.taken_from(held)]
    return need.group.anywhere_in(held)


def _meets(need: Hashable, held: Hashable) -> bool:
    if isinstance(need, _With):
        return need.group.is_in(held)
    if isinstance(need, _Without):
        return need.group.fits(held) and not need.group.is_in(held)
    return isinstance(need, frozenset) and type_of(held) in need


def _is_shared(write: RecordedCall) -> bool:
    """Whether other writes begin the same lineage as this one, in a key that is absent."""
    return write.kind == "append" or (write.kind == "incr" and write.value == SHARED_INITIAL)


def _stored_by(write: RecordedCall) -> Hashable:
    """In a key that was absent."""
    if write.kind == "incr" and isinstance(write.value, int):
        return write.value + write.amount
    return write.value


def _beginnings(need: Hashable) -> Sequence[Hashable]:
    """The lineages or groups that a call with this need has seen."""
    if isinstance(need, Collection):
        return need.each_group()
    return [need.group if isinstance(need, _With) else _lineage(need)]


def _lineage(value: Hashable) -> Hashable:
    if isinstance(value, str):
        return value.rstrip(SUFFIX)
    return value // LINEAGE if isinstance(value, int) else value


def _steps(start: Hashable, goal: Hashable) -> int:
    """How many steps lead from one value to the other. Negative if none do."""
    if isinstance(start, str) and isinstance(goal, _Length):
        return goal.characters - len(start)
    if isinstance(start, str) and isinstance(goal, str) and _lineage(start) == _lineage(goal):
        return len(goal) - len(start)
    if isinstance(start, int) and isinstance(goal, int) and _lineage(start) == _lineage(goal):
        return goal - start
    return 0 if start == goal else -1
