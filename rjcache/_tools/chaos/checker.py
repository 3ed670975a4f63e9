"""Whether each key's history is linearizable, for a cache.

An entry may vanish at any moment, but may never come back. So a miss is always explicable, and what
it proves is that the entry is gone from then on.

The checker relies on values being recognisable. No two writes of a key store the same value, and an
`incr` adds 1 and gives an `initial` that is its own multiple of `LINEAGE`.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple

LINEAGE = 2**20

Kind = Literal["get", "put", "add", "replace", "delete", "incr", "touch", "clear", "fill"]


class _Mark(Enum):
    UNKNOWN = auto()
    ANYTHING = auto()
    SOMETHING = auto()


# The result of a write that may or may not have been applied, then or later.
UNKNOWN = _Mark.UNKNOWN


@dataclass(frozen=True, eq=False)
class Call:
    """One operation on one key. Leave out failed reads, and writes known not to have been applied.

    `result` is what the client returned, with None for a miss. A `clear` is a call for each key.
    """

    key: Hashable
    kind: Kind
    start: float
    end: float
    result: Hashable = None
    # What put, add and replace store. For incr, its initial.
    value: Hashable = None
    # For replace, the value that was read with the version.
    expected: Hashable = None
    ttl: float | None = None
    client: str = ""
    # For a fill, whose result is UNKNOWN: when it began to compute. It starts when that has ended.
    computing_from: float = math.inf

    def __str__(self) -> str:
        fields = (("value", self.value), ("expected", self.expected), ("ttl", self.ttl))
        arguments = ", ".join(
            f"{name}={value!r:.40}" for name, value in fields if value is not None
        )
        result = "unknown" if self.result is UNKNOWN else f"{self.result!r:.40}"
        return (
            f"{self.start:.4f}..{self.end:.4f} {self.client} {self.kind}({arguments}) -> {result}"
        )


class Violation(NamedTuple):
    call: Call
    # The key's last calls up to that one.
    context: Sequence[Call]

    def __str__(self) -> str:
        lines = [f"key {self.call.key!r}: no order of calls explains {self.call}, after"]
        return "\n  ".join([*lines, *map(str, self.context)])


def check(history: Iterable[Call], clock_error: float = 0.0) -> list[Violation]:
    """The first violation of each key. A node's clock may be slow by the share `clock_error`."""
    by_key: dict[Hashable, list[Call]] = {}
    for call in history:
        by_key.setdefault(call.key, []).append(call)
    found = (_KeyChecker(calls, clock_error).first_violation() for calls in by_key.values())
    return [violation for violation in found if violation]


class _State(NamedTuple):
    value: Hashable = None
    # By when it must have expired.
    expires: float = math.inf


class _World(NamedTuple):
    """One way in which things may have gone so far."""

    state: _State
    # Calls still running that have already taken effect.
    applied: frozenset[Call]
    # Writes of unknown outcome that have.
    spent: frozenset[Call]


class _KeyChecker:
    """Sweeps through time with every possible world, applying each call as late as it can."""

    def __init__(self, calls: Sequence[Call], clock_error: float) -> None:
        self._calls = sorted(calls, key=lambda call: call.start)
        self._stretch = 1 + clock_error
        self._running: list[Call] = []
        self._unknown: list[Call] = []
        self._ttls_are_known = True
        self._needed = {_lineage(_needs(call)) for call in calls if call.result is not UNKNOWN}

    def first_violation(self) -> Violation | None:
        events = [(call.start, False, call) for call in self._calls]
        events += [(call.end, True, call) for call in self._calls if call.result is not UNKNOWN]
        worlds = {_World(_State(), frozenset(), frozenset())}
        for _, is_end, call in sorted(events, key=lambda event: event[:2]):
            if not is_end:
                self._begin(call)
            elif not (worlds := self._end(call, worlds)):
                before = [other for other in self._calls if other.start <= call.end]
                return Violation(call, before[-12:])
        return None

    def _begin(self, call: Call) -> None:
        if call.result is not UNKNOWN:
            self._running.append(call)
        elif call.kind == "touch":
            self._ttls_are_known = False
        elif call.value is not None and not self._is_overtaken(call):
            # An unknown delete or clear adds nothing: entries may vanish anyway.
            self._unknown.append(call)

    def _is_overtaken(self, fill: Call) -> bool:
        """Whether the key was written while this was computing, so that it must never be stored."""
        return any(
            fill.computing_from < call.start and call.end < fill.start
            for call in (self._calls if fill.kind == "fill" else ())
            if call.kind in ("put", "delete", "clear") and call.result is not UNKNOWN
        )

    def _end(self, call: Call, worlds: set[_World]) -> set[_World]:
        seen, todo, ended = set(worlds), list(worlds), set()
        while todo:
            world = todo.pop()
            if call in world.applied:
                ended.add(world._replace(applied=world.applied - {call}))
                continue
            for other in self._running:
                if other not in world.applied:
                    following = set(self._apply(other, world)) - seen
                    seen |= following
                    todo += following
        self._running.remove(call)
        # A world that has spent more unknown writes to get to the same place can do no better.
        return {
            world
            for world in ended
            if not world.spent
            or not any(other[:2] == world[:2] and other.spent < world.spent for other in ended)
        }

    def _apply(self, call: Call, world: _World) -> Iterator[_World]:
        for state, spent in self._ways_to_meet(call, world):
            yield _World(self._after(call, state), world.applied | {call}, world.spent.union(spent))

    def _ways_to_meet(self, call: Call, world: _World) -> Iterator[tuple[_State, Sequence[Call]]]:
        """States that explain the call's result, each with the unknown writes that it takes."""
        need, state = _needs(call), world.state
        if self._ttls_are_known and call.start > state.expires:
            state = _State()
        if need is _Mark.ANYTHING or state.value == need:
            yield state, ()
            return
        spare = [write for write in self._unknown if write not in world.spent]
        # Writes whose own value nobody saw are interchangeable, so only the first is ever tried.
        unseen = [write for write in spare if _lineage(_stored_by(write)) not in self._needed]
        if need is _Mark.SOMETHING:
            if state.value is not None:
                yield state, ()
            else:
                for write in (*unseen[:1], *(write for write in spare if write not in unseen)):
                    yield _State(_stored_by(write)), (write,)
            return
        increments = [write for write in unseen if write.kind == "incr"]
        starts: list[tuple[_State, list[Call]]] = [(state, [])]
        starts += [(_State(_stored_by(write)), [write]) for write in spare]
        for start, spent in starts:
            steps = _steps(start.value, need)
            if steps is not None and steps <= len(increments):
                yield start._replace(value=need), [*spent, *increments[:steps]]

    def _after(self, call: Call, state: _State) -> _State:
        expires = math.inf if call.ttl is None else call.end + call.ttl * self._stretch
        match call.kind, call.result:
            case ("put", _) | ("add" | "replace", True):
                return _State(call.value, expires)
            case "incr", _:
                is_new = call.result == _stored_by(call)
                return _State(call.result, expires if is_new else state.expires)
            case "touch", True:
                return _State(state.value, expires)
            case "replace", _:
                return _State() if state.value == call.expected else state
            case ("get", None) | ("delete" | "clear" | "touch", _):
                return _State()
            case _:
                return state


def _needs(call: Call) -> Hashable:
    """What the key must have held for the call to return what it did."""
    match call.kind, call.result:
        case "get", value if value is not None:
            return value
        case "replace", True:
            return call.expected
        case "incr", int(number) if number != _stored_by(call):
            return number - 1
        case ("add", False) | ("delete" | "touch", True):
            return _Mark.SOMETHING
        case _:
            return _Mark.ANYTHING


def _stored_by(write: Call) -> Hashable:
    """In a key that was absent."""
    return write.value + 1 if write.kind == "incr" and isinstance(write.value, int) else write.value


def _lineage(value: Hashable) -> Hashable:
    return value // LINEAGE if isinstance(value, int) else value


def _steps(start: Hashable, goal: Hashable) -> int | None:
    """How many increments lead from one value to the other."""
    if isinstance(start, int) and isinstance(goal, int) and _lineage(start) == _lineage(goal):
        return goal - start if goal >= start else None
    return 0 if start == goal else None
