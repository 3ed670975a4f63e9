"""The classes that a function says it returns."""

import contextlib
import enum
import inspect
import typing
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from rjcache._client.closures import captured_by
from rjcache._codec.classes import kind_of
from rjcache._errors import reraise_if_interruption

_MOST_HINTS = 10_000


def returned_classes(function: Callable[..., Any]) -> list[type]:
    """Those that the default serializer takes, and their fields'. Unknown names give none."""
    inner = inspect.unwrap(function)
    try:
        # Alone, since the arguments' annotations may name what only a type checker imports.
        returns = SimpleNamespace(__annotations__={"return": inner.__annotations__["return"]})
        hint = typing.get_type_hints(returns, inner.__globals__, captured_by(inner))["return"]
    except Exception as error:
        reraise_if_interruption(error)
        return []
    unvisited, seen = [hint], dict[int, Any]()
    while unvisited:
        # By id, as a hint may be unhashable, and may lead back to itself.
        if id(hint := unvisited.pop()) not in seen and len(seen) < _MOST_HINTS:
            seen[id(hint)] = hint
            unvisited += _within(hint)
    return list(filter(kind_of, seen.values()))


def _within(hint: Any) -> Iterator[Any]:
    yield typing.get_origin(hint)
    yield from typing.get_args(hint)
    if isinstance(hint, enum.Enum):
        # As in `Literal[Color.RED]`.
        yield type(hint)
    elif isinstance(hint, typing.NewType):
        yield hint.__supertype__
    elif type(hint).__name__ == "TypeAliasType":
        yield hint.__value__
    elif kind_of(hint) and hasattr(hint, "model_fields"):
        yield from (field.annotation for field in hint.model_fields.values())
    elif kind_of(hint) or typing.is_typeddict(hint):
        with contextlib.suppress(NameError, TypeError):
            yield from typing.get_type_hints(hint).values()
