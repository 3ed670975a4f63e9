"""The classes that a function says it returns, even beside names that only a type checker knows."""

import ast
import enum
import inspect
import sys
import typing
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rjcache._client.closures import captured_by
from rjcache._codec.classes import kind_of
from rjcache._errors import reraise_if_interruption

if sys.version_info >= (3, 14):
    # An annotation is now evaluated when it is read. The format FORWARDREF gives an unknown name
    # as a `ForwardRef`, where the default raises NameError.
    from annotationlib import Format, call_evaluate_function, get_annotations

_MOST_HINTS = 10_000

# What the names in an annotation stand for, where it was written.
_Scope = Mapping[str, Any]


def returned_classes(function: Callable[..., Any]) -> list[type]:
    """Those that the default serializer takes, and their fields'. Unknown names are passed over."""
    inner = inspect.unwrap(function)
    scope = ChainMap(captured_by(inner), getattr(inner, "__globals__", {}))
    unvisited = list(_parts(_annotations_of(inner).get("return"), scope))
    seen: dict[int, Any] = {}
    while unvisited:
        # By id, as a hint may be unhashable, and may lead back to itself.
        if id(hint := unvisited.pop()) not in seen and len(seen) < _MOST_HINTS:
            seen[id(hint)] = hint
            for annotation, written_in in _annotations_within(hint):
                unvisited += _parts(annotation, written_in)
    return list(filter(kind_of, seen.values()))


def _annotations_within(hint: Any) -> Iterator[tuple[Any, _Scope]]:
    """What an alias stands for, or the types of a class's fields."""
    if isinstance(hint, typing.NewType):
        yield hint.__supertype__, _globals_of(hint.__module__)
    elif type(hint).__name__ == "TypeAliasType":
        yield _value_of(hint), _globals_of(hint.__module__)
    elif kind_of(hint) and hasattr(hint, "model_fields"):
        for field in hint.model_fields.values():
            yield field.annotation, _globals_of(hint.__module__)
    elif kind_of(hint) or typing.is_typeddict(hint):
        for base in hint.__mro__:
            # The module comes first, or a field's default would hide a class of the same name.
            scope = ChainMap(_globals_of(base.__module__), dict(vars(base)))
            yield from ((annotation, scope) for annotation in _annotations_of(base).values())


def _parts(annotation: Any, scope: _Scope) -> Iterator[Any]:
    """All that is named in it: `dict[str, "Item"]` has `dict`, `str` and `Item`."""
    unvisited, seen = [annotation], dict[int, Any]()
    while unvisited and len(seen) < _MOST_HINTS:
        if id(hint := unvisited.pop()) in seen:
            continue
        seen[id(hint)] = hint
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if isinstance(hint, str | typing.ForwardRef):
            unvisited += _resolved(hint, scope)
        elif origin is typing.Literal:
            yield from (type(each) for each in arguments if isinstance(each, enum.Enum))
        elif origin is typing.Annotated:
            unvisited.append(arguments[0])
        else:
            yield hint
            unvisited += (origin, *arguments)


def _resolved(reference: str | typing.ForwardRef, scope: _Scope) -> list[Any]:
    names = dict(scope)
    if not isinstance(reference, str):
        # A TypedDict inherits fields from other modules.
        names |= _globals_of(reference.__forward_module__)
        # In a reference of its own making, 3.14 gives made-up names to the parts that it knows.
        names |= getattr(reference, "__extra_names__", None) or {}
        reference = reference.__forward_arg__
    try:
        return _evaluated(ast.parse(reference.strip(), mode="eval").body, names)
    except (SyntaxError, ValueError):
        return []


def _evaluated(expression: ast.expr, names: dict[str, Any]) -> list[Any]:
    """Its value, or else those of its parts that have one: `Item`, of `Unknown[Item]`."""
    try:
        return [eval(compile(ast.Expression(expression), "<annotation>", "eval"), names)]
    except Exception as error:
        reraise_if_interruption(error)
    parts = (part for part in ast.iter_child_nodes(expression) if isinstance(part, ast.expr))
    values = [value for part in parts for value in _evaluated(part, names)]
    # `Unknown[a, b]` has its arguments in a tuple.
    flat = [each for value in values for each in (value if type(value) is tuple else [value])]
    # The unknown name may be `Literal` or `Annotated`, whose strings must not be run as code.
    return [each for each in flat if not isinstance(each, str)]


def _annotations_of(owner: Any) -> dict[str, Any]:
    try:
        if sys.version_info >= (3, 14):
            return get_annotations(owner, format=Format.FORWARDREF)
        return inspect.get_annotations(owner)
    except Exception as error:
        reraise_if_interruption(error)
        return {}


def _value_of(alias: Any) -> Any:
    try:
        # The aliases of typing_extensions have only a value.
        if sys.version_info >= (3, 14) and hasattr(alias, "evaluate_value"):
            return call_evaluate_function(alias.evaluate_value, Format.FORWARDREF, owner=alias)
        return alias.__value__
    except Exception as error:
        reraise_if_interruption(error)
        return None


def _globals_of(module: str | None) -> dict[str, Any]:
    return getattr(sys.modules.get(module or ""), "__dict__", {})
