"""Noticing closures that share a name, and so would share their cached results."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

from rjcache._client.call_keys import digest_of
from rjcache._codec.classes import full_name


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

    def differences(self, function: Callable[..., Any]) -> list[str]:
        """The variables in which this function differs from the first of its name."""
        if "<locals>" not in function.__qualname__:
            return []
        captured = _captured_through_wrappers(function)
        name = full_name(function)
        if name not in self._first:
            self._first[name] = {each: _recognizer(value) for each, value in captured.items()}
        is_same = self._first[name]
        return [each for each in captured if each in is_same and not is_same[each](captured[each])]


def _captured_through_wrappers(function: Any) -> dict[str, Any]:
    wrapped = getattr(function, "__wrapped__", None)
    own = {name: value for name, value in captured_by(function).items() if value is not wrapped}
    return captured_by(function) if wrapped is None else own | _captured_through_wrappers(wrapped)


def _recognizer(value: object) -> Callable[[object], bool]:
    """Plain values are known by what they hold, and others by being the same object."""
    if (digest := digest_of(value)) is not None:
        return lambda other: digest_of(other) == digest
    try:
        reference = weakref.ref(value)
    except TypeError:
        identity = id(value)
        return lambda other: id(other) == identity
    return lambda other: other is not None and other is reference()
