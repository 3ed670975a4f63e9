"""`@cache.cached`."""

import functools
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar, cast, overload

from rjcache._client.annotations import returned_classes
from rjcache._client.call_keys import CallKeys
from rjcache._client.closures import Closures
from rjcache._client.filling import DEFAULT_WAIT, Fill, check_wait
from rjcache._client.function_names import check_name, script_warning
from rjcache._client.options import Configured, Default, Key, Ttl, seconds
from rjcache._codec import Codec

P = ParamSpec("P")
Rest = ParamSpec("Rest")
T = TypeVar("T")
Instance = TypeVar("Instance")
Result = TypeVar("Result", covariant=True)
Deleted = TypeVar("Deleted", covariant=True)

Function = Callable[..., Any]
KeyFunction = Callable[..., object]
Later = Coroutine[Any, Any, T]


class _Memo:
    """Where and how one function's results are kept."""

    def __init__(
        self,
        store: "Memoizing",
        function: Function,
        keys: CallKeys,
        ttl: Ttl | Default,
        wait: float,
    ) -> None:
        self._store = store
        self._function = function
        self._keys = keys
        self._ttl = ttl
        self._wait = wait
        self._codec: Codec | None = None
        self.is_coroutine = inspect.iscoroutinefunction(function)

    def fill(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Fill:
        # Not before the first call, since an annotation may name a class that is defined later.
        if self._codec is None:
            self._codec = self._store._options.codec.adding(returned_classes(self._function))
        return self._store._fill(self._keys.of(args, kwargs), self._ttl, self._wait, self._codec)

    def invalidate(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self._store.delete(self._keys.of(args, kwargs))

    def invalidate_all(self) -> Any:
        return self._store.delete_prefix(self._keys.prefix)


class Cached(Generic[P, Result, Deleted]):
    """A memoised function. It is an object so that a method's `invalidate` is bound too."""

    __name__: str
    __qualname__: str
    __wrapped__: Callable[P, Result]

    def __init__(self, function: Function, memo: _Memo, bound: tuple[object, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        # Frameworks tell a coroutine function by these, through `inspect`.
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))
        self._memo = memo
        # A method's instance.
        self._bound = bound

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Result:
        if self._memo.is_coroutine:
            return cast(Result, self._await(args, kwargs))
        fill = self._memo.fill(self._bound + args, kwargs)
        try:
            with fill:
                if fill.is_missing:
                    fill.value = self.__wrapped__(*args, **kwargs)
        finally:
            fill.stop()
        value: Result = fill.value
        return value

    def invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> Deleted:
        """Forget the result for these arguments, and say whether there was one."""
        deleted: Deleted = self._memo.invalidate(self._bound + args, kwargs)
        return deleted

    @overload
    def invalidate_all(self: "Cached[..., Any, bool]") -> None: ...

    @overload
    def invalidate_all(self: "Cached[..., Any, Later[bool]]") -> Later[None]: ...

    def invalidate_all(self) -> Any:
        """Forget every result. For a method, that is every instance's."""
        return self._memo.invalidate_all()

    async def _await(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        function: Function = self.__wrapped__
        async with self._memo.fill(self._bound + args, kwargs) as fill:
            if fill.is_missing:
                fill.value = await function(*args, **kwargs)
        return fill.value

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
        return Cached(MethodType(self.__wrapped__, instance), self._memo, (*self._bound, instance))

    def __reduce__(self) -> str | tuple[Any, ...]:
        # By name, as pickle stores functions and methods.
        if self._bound:
            return getattr, (self._bound[-1], self.__name__)
        return self.__qualname__


class Decorator(Protocol):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, function: Callable[P, Later[T]], /
    ) -> Cached[P, Later[T], Later[bool]]: ...

    @overload
    def __call__(self, function: Callable[P, T], /) -> Cached[P, T, bool]: ...


class Memoizing(Configured, ABC):
    """Gives a client `cached`."""

    @overload
    def cached(  # type: ignore[overload-overlap]
        self, function: Callable[P, Later[T]], /
    ) -> Cached[P, Later[T], Later[bool]]: ...

    @overload
    def cached(self, function: Callable[P, T], /) -> Cached[P, T, bool]: ...

    @overload
    def cached(
        self,
        ttl: Ttl | Default = Default.TTL,
        *,
        key: KeyFunction | None = None,
        wait: float = DEFAULT_WAIT,
        name: str | None = None,
    ) -> Decorator: ...

    def cached(
        self,
        ttl: Any = Default.TTL,
        *,
        key: KeyFunction | None = None,
        wait: float = DEFAULT_WAIT,
        name: str | None = None,
    ) -> Any:
        """Memoise a function, method or coroutine function across the cluster.

        `key` takes the function's arguments, and returns what identifies the call. `wait` is as
        for `get_or_compute`. `name` stands for the function's module and qualified name in its
        keys. Classes in the return annotation count as `types` for this function.
        """
        if key is not None and not callable(key):
            raise TypeError(f"key must be a function of the arguments, not {type(key).__name__}")
        check_wait(wait)
        check_name(name)
        is_bare = callable(ttl) or isinstance(ttl, classmethod)
        lasts = Default.TTL if is_bare or ttl is Default.TTL else seconds(ttl)

        def decorate(function: Function) -> Function:
            _check_cacheable(function)
            store = self._store_for(coroutines=inspect.iscoroutinefunction(function))
            keys, stacklevel = CallKeys(function, key, name), 3 if is_bare else 2
            if name is None and (warning := script_warning(function)):
                warnings.warn(warning, RuntimeWarning, stacklevel=stacklevel)
            if key is None and (differing := self._closures.differences(function, keys.name)):
                warnings.warn(
                    f"{function.__qualname__} shares its cached results with an earlier function "
                    f"of that name, which captured another {' and '.join(differing)}: "
                    "give cached a key= or name= that includes what tells them apart",
                    RuntimeWarning,
                    stacklevel=stacklevel,
                )
            return Cached(function, _Memo(store, function, keys, lasts, wait))

        return decorate(ttl) if is_bare else decorate

    @abstractmethod
    def delete(self, key: Key) -> Any: ...

    @abstractmethod
    def delete_prefix(self, prefix: Key) -> Any: ...

    @abstractmethod
    def _store_for(self, *, coroutines: bool) -> "Memoizing":
        """The client through which such functions keep their results."""

    @abstractmethod
    def _fill(
        self, key: Key, ttl: Ttl | Default, wait: float, codec: Codec | None = None
    ) -> Fill: ...

    @functools.cached_property
    def _closures(self) -> Closures:
        return Closures()


def _check_cacheable(function: Function) -> None:
    if isinstance(function, classmethod | staticmethod | property):
        raise TypeError(f"put @{type(function).__name__} above cached, not below it")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator cannot be cached: return a list")
