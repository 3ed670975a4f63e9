"""Keys for function calls that are the same in every process."""

import dataclasses
import enum
import hashlib
import inspect
import json
import sys
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import PurePath
from typing import Any
from uuid import UUID

from rjcache._client.function_names import own_name
from rjcache._codec.classes import full_name

if sys.version_info >= (3, 14):
    from annotationlib import Format

_READABLE_LENGTH = 200
# Values within a value.
_SMALL = 200

# By exact type, since a subclass may hold more than its base shows.
_SCALARS: dict[type, Callable[[Any], str]] = {
    type(None): str,
    bool: str,
    int: hex,
    float: float.hex,
    str: str,
    bytes: bytes.hex,
    bytearray: bytearray.hex,
    Decimal: lambda number: str(tuple(number.as_tuple())),
    UUID: str,
    date: date.isoformat,
    time: lambda at: f"{at.isoformat()} {getattr(at.tzinfo, 'key', '')}",
    datetime: lambda at: f"{at.isoformat()} {at.fold} {getattr(at.tzinfo, 'key', '')}",
    timedelta: str,
}


class _NoStableForm(Exception):
    pass


class CallKeys:
    def __init__(
        self,
        function: Callable[..., Any],
        key: Callable[..., object] | None,
        name: str | None = None,
    ) -> None:
        if not hasattr(function, "__qualname__"):
            raise TypeError(f"cached takes a function, not a {type(function).__name__}")
        self.name = name or own_name(function, has_key=key is not None)
        # Its only colon is at its end, so that it is not the start of another function's prefix.
        readable = name.replace(":", "%3A") if name else self.name
        self.prefix = f"{readable[:_READABLE_LENGTH]}:"
        self._signature = _signature(function, follow_wrapped=True)
        self._key = key
        # A wrapper may supply some of the arguments that the signature shows, or take others.
        self._wrapper_signature = self._key_signature = None
        if hasattr(function, "__wrapped__"):
            self._wrapper_signature = _own_signature(function)
            self._key_signature = key and _own_signature(key)

    def of(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        if self._key is None:
            call = self._bind(args, kwargs)
            forms = [[name, self._argument(call, name)] for name in call.arguments]
        else:
            args, kwargs = self._arguments_for_key(args, kwargs)
            forms = [self._form("the result of key=", self._key(*args, **kwargs))]
        return self.prefix + _digest([self.name, forms])

    def _bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> inspect.BoundArguments:
        try:
            call = self._signature.bind(*args, **kwargs)
        except TypeError:
            if self._wrapper_signature is None:
                raise
            call = self._wrapper_signature.bind(*args, **kwargs)
        call.apply_defaults()
        return call

    def _arguments_for_key(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """With the function's defaults, or with those alone that `key` takes."""
        call = self._bind(args, kwargs)
        try:
            if self._key_signature:
                self._key_signature.bind(*call.args, **call.kwargs)
        except TypeError:
            assert self._key_signature is not None
            return args, self._defaults_beside(
                self._key_signature.bind_partial(*args, **kwargs)
            ) | kwargs
        return call.args, call.kwargs

    def _defaults_beside(self, given: inspect.BoundArguments) -> dict[str, Any]:
        """The function's, for those of the same name that a call lacks."""
        return {
            name: parameter.default
            for name, parameter in self._signature.parameters.items()
            if name in given.signature.parameters.keys() - given.arguments.keys()
            and parameter.default is not parameter.empty
        }

    def _argument(self, call: inspect.BoundArguments, name: str) -> Any:
        value = call.arguments[name]
        try:
            return self._form(f"the argument {name!r}", value)
        except TypeError:
            # A sentinel is known by being the default.
            if value is call.signature.parameters[name].default:
                return "default"
            raise

    def _form(self, what: str, value: object) -> list[Any]:
        try:
            return _stable_form(value)
        except _NoStableForm as error:
            cause = f"type {error} has no stable form"
        except RecursionError:
            cause = "it contains itself, or is nested too deeply"
        raise TypeError(
            f"cannot make a key for {self.name} from {what}: {cause}. "
            "Give cached a key= that returns plain values, such as an id"
        )


def digest_of(value: object) -> str | None:
    """None unless it is small and plain. It looks only at types, and so wakes no lazy object."""
    unvisited, seen = [value], 0
    while unvisited:
        kind, seen = type(part := unvisited.pop()), seen + 1
        if kind in (list, tuple, set, frozenset, dict):
            members: Any = part
            if seen + len(unvisited) + len(members) > _SMALL:
                return None
            unvisited += members.items() if kind is dict else members
        elif "__dataclass_fields__" in vars(kind):
            unvisited.append(
                [
                    getattr(part, name, _NoStableForm())
                    for name in vars(kind)["__dataclass_fields__"]
                ]
            )
        elif kind not in _SCALARS and not issubclass(kind, enum.Enum | PurePath | type):
            return None
    return _digest(_stable_form(value))


def _digest(form: list[Any]) -> str:
    return hashlib.sha256(json.dumps(form).encode()).hexdigest()


def _signature(function: Callable[..., Any], *, follow_wrapped: bool) -> inspect.Signature:
    if sys.version_info >= (3, 14):
        # By default this evaluates the annotations, and raises if a name is not yet defined.
        return inspect.signature(
            function, follow_wrapped=follow_wrapped, annotation_format=Format.FORWARDREF
        )
    return inspect.signature(function, follow_wrapped=follow_wrapped)


def _own_signature(function: Callable[..., Any]) -> inspect.Signature | None:
    """Its own, and not that of what it wraps."""
    try:
        return _signature(function, follow_wrapped=False)
    except ValueError:
        return None


def _stable_form(value: Any) -> list[Any]:
    kind = type(value)
    if kind in _SCALARS:
        return [kind.__name__, _SCALARS[kind](value)]
    if kind in (list, tuple):
        return [kind.__name__, *map(_stable_form, value)]
    if kind in (set, frozenset, dict):
        members = value.items() if kind is dict else value
        return [kind.__name__, *sorted(map(_stable_form, members), key=json.dumps)]
    if isinstance(value, type):
        return ["class", full_name(value)]
    if isinstance(value, PurePath):
        return ["path", str(value)]
    if isinstance(value, enum.Enum):
        return [full_name(kind), value.value if isinstance(value, enum.Flag) else value.name]
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return [full_name(kind), *map(_stable_form, value)]
    if "__dataclass_fields__" in vars(kind):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [full_name(kind), _stable_form(fields)]
    raise _NoStableForm(kind.__qualname__)
