"""The classes that a function says it returns."""

import inspect
import typing
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from rjcache._client.closures import captured_by
from rjcache._codec.classes import kind_of
from rjcache._errors import reraise_if_interruption


def returned_classes(function: Callable[..., Any]) -> list[type]:
    """Those that the default serializer can take. Names that do not resolve give none."""
    inner = inspect.unwrap(function)
    try:
        # Alone, since the arguments' annotations may name what only a type checker imports.
        returns = SimpleNamespace(__annotations__={"return": inner.__annotations__["return"]})
        hint = typing.get_type_hints(returns, inner.__globals__, captured_by(inner))["return"]
    except Exception as error:
        reraise_if_interruption(error)
        return []
    return [each for each in _mentioned(hint, depth=0) if kind_of(each)]


def _mentioned(hint: Any, depth: int) -> Iterator[Any]:
    # `Literal[Color.RED]` names a member, and not its class.
    yield from (hint, type(hint), typing.get_origin(hint))
    inside = [
        *typing.get_args(hint),
        *getattr(hint, "__pydantic_generic_metadata__", {}).get("args", ()),
        *([hint.__value__] if type(hint).__name__ == "TypeAliasType" else []),
    ]
    # An alias can refer to itself.
    for each in inside if depth < 8 else ():
        yield from _mentioned(each, depth + 1)
