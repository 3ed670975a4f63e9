"""`@cache.cached`."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar, overload

from rjcache._client.call_keys import CallKeys
from rjcache._client.options import Default, Ttl, seconds

P = ParamSpec("P")
Rest = ParamSpec("Rest")
T = TypeVar("T")
Instance = TypeVar("Instance")
Result = TypeVar("Result", covariant=True)
Deleted = TypeVar("Deleted", covariant=True)

Function = Callable[..., Any]
KeyFunction = Callable[..., object]
Later = Coroutine[Any, Any, T]


class Store(Protocol):
    """Either client."""

    def get_or_compute(self, key: str, compute: Callable[[], Any], ttl: Ttl | Default) -> Any: ...

    def delete(self, key: str) -> Any: ...


class Cached(Generic[P, Result, Deleted]):
    """A memoised function. It is an object so that a method's `invalidate` is bound too."""

    __name__: str
    __qualname__: str
    __wrapped__: Callable[P, Result]

    def __init__(self, function: Function, call: Function, invalidate: Function) -> None:
        functools.update_wrapper(self, function)
        # Frameworks tell a coroutine function by these, through `inspect`.
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))
        self._call: Callable[..., Result] = call
        self._invalidate: Callable[..., Deleted] = invalidate

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Result:
        return self._call(*args, **kwargs)

    def invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> Deleted:
        """Forget the result for these arguments, and say whether there was one."""
        return self._invalidate(*args, **kwargs)

    # In order: a class method, access on the class, a method, and a static method.

    @overload
    def __get__(  # type: ignore[misc]
        self: Callable[Concatenate[type[Instance], Rest], Any],
        instance: object,
        owner: type[Instance],
    ) -> "Cached[Rest, Result, Deleted]": ...

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(
        self: Callable[Concatenate[Instance, Rest], Any],
        instance: Instance,
        owner: type | None = None,
    ) -> "Cached[Rest, Result, Deleted]": ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> Self: ...

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        parts: list[Function] = [self.__wrapped__, self._call, self._invalidate]
        return Cached(*(MethodType(part, instance) for part in parts))

    def __reduce__(self) -> str | tuple[Any, ...]:
        # By name, as pickle stores functions and methods.
        if isinstance(self._call, MethodType):
            return getattr, (self._call.__self__, self.__name__)
        return self.__qualname__


class Decorator(Protocol):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, function: Callable[P, Later[T]], /
    ) -> Cached[P, Later[T], Later[bool]]: ...

    @overload
    def __call__(self, function: Callable[P, T], /) -> Cached[P, T, bool]: ...


class Memoizing(ABC):
    """Gives a client `cached`."""

    @overload
    def cached(  # type: ignore[overload-overlap]
        self, function: Callable[P, Later[T]], /
    ) -> Cached[P, Later[T], Later[bool]]: ...

    @overload
    def cached(self, function: Callable[P, T], /) -> Cached[P, T, bool]: ...

    @overload
    def cached(
        self, ttl: Ttl | Default = Default.TTL, *, key: KeyFunction | None = None
    ) -> Decorator: ...

    def cached(self, ttl: Any = Default.TTL, *, key: KeyFunction | None = None) -> Any:
        """Memoise a function, method or coroutine function across the cluster.

        `key` takes the function's arguments, and returns what identifies the call.
        """
        if key is not None and not callable(key):
            raise TypeError(f"key must be a function of the arguments, not {type(key).__name__}")
        if callable(ttl) or isinstance(ttl, classmethod):
            return self._memoize(ttl, Default.TTL, key)
        if ttl is not Default.TTL:
            ttl = seconds(ttl)
        return lambda function: self._memoize(function, ttl, key)

    @abstractmethod
    def _store_for(self, *, coroutines: bool) -> Store:
        """The client through which such functions keep their results."""

    def _memoize(self, function: Function, ttl: Ttl | Default, key: KeyFunction | None) -> Function:
        if isinstance(function, classmethod | staticmethod | property):
            raise TypeError(f"put @{type(function).__name__} above cached, not below it")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator cannot be cached: return a list")
        keys = CallKeys(function, key)
        is_coroutine = inspect.iscoroutinefunction(function)
        store = self._store_for(coroutines=is_coroutine)

        def call(*args: Any, **kwargs: Any) -> Any:
            compute = functools.partial(function, *args, **kwargs)
            return store.get_or_compute(keys.of(args, kwargs), compute, ttl)

        def invalidate(*args: Any, **kwargs: Any) -> Any:
            return store.delete(keys.of(args, kwargs))

        return Cached(function, call, invalidate)
