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
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

_READABLE_LENGTH = 200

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
    def __init__(self, function: Callable[..., Any], key: Callable[..., object] | None) -> None:
        if not hasattr(function, "__qualname__"):
            raise TypeError(f"cached takes a function, not a {type(function).__name__}")
        self._name = _full_name(function)
        if key is None and (inspect.ismethod(function) or function.__name__ == "<lambda>"):
            raise TypeError(
                f"the name {self._name} does not tell one lambda or bound method from another: "
                "decorate a def, or pass a key= that does"
            )
        self._signature = inspect.signature(function)
        self._key = key

    def of(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        call = self._signature.bind(*args, **kwargs)
        call.apply_defaults()
        if self._key is None:
            forms = [[name, self._argument(name, value)] for name, value in call.arguments.items()]
        else:
            forms = [self._form("the result of key=", self._key(*call.args, **call.kwargs))]
        digest = hashlib.sha256(json.dumps([self._name, forms]).encode()).hexdigest()
        return f"{self._name[:_READABLE_LENGTH]}:{digest}"

    def _argument(self, name: str, value: object) -> Any:
        try:
            return self._form(f"the argument {name!r}", value)
        except TypeError:
            # A sentinel is known by being the default.
            if value is self._signature.parameters[name].default:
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
            f"cannot make a key for {self._name} from {what}: {cause}. "
            "Give cached a key= that returns plain values, such as an id"
        )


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
        return ["class", _full_name(value)]
    if isinstance(value, PurePath):
        return ["path", str(value)]
    if isinstance(value, enum.Enum):
        return [_full_name(kind), value.value if isinstance(value, enum.Flag) else value.name]
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return [_full_name(kind), *map(_stable_form, value)]
    if "__dataclass_fields__" in vars(kind):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [_full_name(kind), _stable_form(fields)]
    raise _NoStableForm(kind.__qualname__)


def _full_name(named: Any) -> str:
    module = named.__module__
    # Every script is __main__, and multiprocessing renames it in its children.
    if module in ("__main__", "__mp_main__"):
        script = sys.modules.get(module)
        spec = getattr(script, "__spec__", None)
        module = spec.name if spec else Path(getattr(script, "__file__", "__main__")).stem
    return f"{module}.{named.__qualname__}"
