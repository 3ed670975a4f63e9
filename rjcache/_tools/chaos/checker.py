"""Whether each key's history is linearizable, for a cache as `register.py` describes it."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from rjcache._tools.chaos.call import UNKNOWN, RecordedCall
from rjcache._tools.chaos.register import Register, State
from rjcache._tools.chaos.strict import EARLY_EXPIRY, StrictRegister


class Violation(NamedTuple):
    call: RecordedCall
    # The key's last calls up to that one.
    context: Sequence[RecordedCall]

    def __str__(self) -> str:
        lines = [f"key {self.call.key!r}: no order of calls explains {self.call}, after"]
        return "\n  ".join([*lines, *map(str, self.context)])


def check(
    history: Iterable[RecordedCall],
    clock_error: float = 0.0,
    *,
    may_vanish: bool = True,
    early_expiry: float = EARLY_EXPIRY,
) -> list[Violation]:
    """The first violation of each key. A node's clock may be out by the share `clock_error`.

    Without `may_vanish`, each miss must be explained as well, as `strict.py` describes. An entry
    may then expire up to `early_expiry` seconds early.
    """

    def register(calls: Sequence[RecordedCall]) -> Register:
        if may_vanish:
            return Register(calls, clock_error)
        return StrictRegister(calls, clock_error, early_expiry)

    by_key: dict[Hashable, list[RecordedCall]] = {}
    for call in sorted(history, key=lambda call: call.start):
        by_key.setdefault(call.key, []).append(call)
    found = (_KeyChecker(calls, register(calls)).first_violation() for calls in by_key.values())
    return [violation for violation in found if violation]


class _World(NamedTuple):
    """One way in which things may have gone so far."""

    state: State
    # Calls still running that have already taken effect.
    applied: frozenset[RecordedCall]


class _KeyChecker:
    """Sweeps through time with every possible world, applying each call as late as it can."""

    def __init__(self, calls: Sequence[RecordedCall], register: Register) -> None:
        """The calls are in the order of their starts."""
        self._calls = calls
        self._register = register
        self._running: list[RecordedCall] = []

    def first_violation(self) -> Violation | None:
        events = [(call.start, False, call) for call in self._calls]
        events += [(call.end, True, call) for call in self._calls if call.result is not UNKNOWN]
        worlds = {_World(State(), frozenset())}
        for _, is_end, call in sorted(events, key=lambda event: event[:2]):
            if call.result is UNKNOWN:
                self._register.may_apply(call)
            elif not is_end:
                self._running.append(call)
            elif not (worlds := self._prune(self._end(call, worlds), call)):
                before = [other for other in self._calls if other.start <= call.end]
                return Violation(call, before[-12:])
        return None

    def _end(self, call: RecordedCall, worlds: set[_World]) -> set[_World]:
        seen, todo, ended = set(worlds), list(worlds), set()
        while todo:
            state, applied = todo.pop()
            if call in applied:
                ended.add(_World(state, applied - {call}))
                continue
            following = {
                _World(after, applied | {other})
                for other in self._running
                if self._may_be_next(other, applied)
                for after in self._register.apply(other, state)
            }
            todo += following - seen
            seen |= following
        self._running.remove(call)
        return ended

    def _may_be_next(self, call: RecordedCall, applied: frozenset[RecordedCall]) -> bool:
        is_its_turn = call.follows in applied or call.follows not in self._running
        return is_its_turn and call not in applied

    def _prune(self, worlds: set[_World], ended: RecordedCall) -> set[_World]:
        """Forget what is spent everywhere, and worlds that spent more to get to the same place."""
        if not worlds:
            return worlds
        gone = frozenset.intersection(*(state.spent for state, _ in worlds)) | {ended}
        self._register.forget(gone)
        places: dict[Hashable, set[frozenset[RecordedCall]]] = {}
        kept = set()
        for state, applied in sorted(worlds, key=lambda world: len(world.state.spent - gone)):
            spent = state.spent - gone
            cheaper = places.setdefault((state.value, state.expires, state.lasts, applied), set())
            if not any(other <= spent for other in cheaper):
                cheaper.add(spent)
                kept.add(_World(state._replace(spent=spent), applied))
        return kept
