"""Noticing closures that share a name, and so would share their cached results."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

from rjcache._client.call_keys import digest_of


def captured_by(function: Any) -> dict[str, Any]:
    """By name: its free variables that have a value so far."""
    cells = getattr(function, "__closure__", None) or ()
    captured = {}
    for position, cell in enumerate(cells):
        with contextlib.suppress(ValueError):
            captured[function.__code__.co_freevars[position]] = cell.cell_contents
    return captured


class Closures:
    """For each name, what its first function captured. This keeps none of that alive."""

    def __init__(self) -> None:
        self._first: dict[str, dict[str, Callable[[object], bool]]] = {}

    def differences(self, function: Callable[..., Any], name: str) -> list[str]:
        """The variables in which this function differs from the first of its name."""
        if "<locals>" not in function.__qualname__ and not hasattr(function, "__wrapped__"):
            return []
        captured = _hidden_inputs(function)
        if (is_same := self._first.get(name)) is None:
            self._first[name] = {each: _recognizer(value) for each, value in captured.items()}
            return []
        return [each for each in captured if each in is_same and not is_same[each](captured[each])]


def _hidden_inputs(function: Any) -> dict[str, Any]:
    """What it and the functions that it wraps depend on, and no key shows."""
    inputs = captured_by(function)
    if type(function) is functools.partial:
        inputs = {f"argument {at + 1}": each for at, each in enumerate(function.args)}
        inputs |= function.keywords
    defaults = [
        *(getattr(function, "__defaults__", None) or ()),
        *(getattr(function, "__kwdefaults__", None) or {}).values(),
    ]
    inputs |= {
        f"default of type {type(each).__name__}": each
        for each in defaults
        # A bare object is only a mark for "not given".
        if type(each) is not object and digest_of(each) is None
    }
    if (wrapped := getattr(function, "__wrapped__", None)) is None:
        return inputs
    own = {name: value for name, value in inputs.items() if value is not wrapped}
    return own | _hidden_inputs(wrapped)


def _recognizer(value: object) -> Callable[[object], bool]:
    """Small plain values are known by what they hold, and others by being the same object."""
    if (digest := digest_of(value)) is not None:
        return lambda other: digest_of(other) == digest
    try:
        reference = weakref.ref(value)
    except TypeError:
        identity = id(value)
        return lambda other: id(other) == identity
    return lambda other: other is not None and other is reference()
