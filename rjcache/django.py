"""A cache backend for Django: `"BACKEND": "rjcache.django.RJCache"`."""

import contextlib
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from rjcache import AsyncClient, Client, Unavailable, ValueTooLarge

__all__ = ["RJCache"]

_DEFAULT_OPTIONS = {"namespace": "django", "serializer": "pickle"}

# Django makes a backend for each thread and each task, so the clients must outlive them.
_clients: dict[object, tuple[Client, AsyncClient]] = {}


def _shared_clients(url: str, options: dict[str, Any]) -> tuple[Client, AsyncClient]:
    if not isinstance(url, str):
        raise TypeError(f"LOCATION must be one URL, with commas between its hosts, not {url!r}")
    if "default_ttl" in options:
        raise ValueError("use TIMEOUT in place of the option default_ttl")
    options = _DEFAULT_OPTIONS | options
    if isinstance(options.get("types"), list | set):
        options["types"] = tuple(options["types"])
    identity = (url, frozenset(options.items()))
    if clients := _clients.get(identity):
        return clients
    # The twin shares the near cache. The loser of a race drops clients that have not connected.
    client = Client(url or None, **options)
    return _clients.setdefault(identity, (client, client._async_twin))


@contextlib.contextmanager
def _pickle_errors_unwrapped() -> Iterator[None]:
    """Django's callers expect pickle's own error, where the client raises TypeError."""
    try:
        yield
    except TypeError as error:
        if isinstance(error.__cause__, pickle.PickleError):
            raise error.__cause__ from None
        raise


@contextlib.contextmanager
def _key_required(key: Any) -> Iterator[None]:
    try:
        yield
    except KeyError:
        raise ValueError(f"Key '{key}' not found") from None


class RJCache(BaseCache):
    """`LOCATION` is the cluster's URL, and `OPTIONS` holds arguments of `rjcache.Client`.

    With the option `ignore_failed_sets`, a `set`, `add` or `touch` that fails is only logged.
    """

    def __init__(self, location: str, params: dict[str, Any]) -> None:
        super().__init__(params)
        try:
            options = dict(params.get("OPTIONS", {}))
            self._ignores_failed_sets = options.pop("ignore_failed_sets", False)
            if not isinstance(self._ignores_failed_sets, bool):
                raise TypeError("ignore_failed_sets must be True or False")
            self._client, self._async = _shared_clients(location, options)
        except (TypeError, ValueError) as error:
            raise ImproperlyConfigured(f"bad settings for RJCache: {error}") from error

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._client.get(self._key(key, version), default)

    async def aget(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return await self._async.get(self._key(key, version), default)

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        with self._setting():
            self._client.put(self._key(key, version), value, self._ttl(timeout))

    async def aset(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        with self._setting():
            await self._async.put(self._key(key, version), value, self._ttl(timeout))

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        with self._setting():
            return self._client.add(self._key(key, version), value, self._ttl(timeout))
        return False

    async def aadd(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        with self._setting():
            return await self._async.add(self._key(key, version), value, self._ttl(timeout))
        return False

    def get_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        compute = default if callable(default) else lambda: default
        with _pickle_errors_unwrapped():
            return self._client.get_or_compute(self._key(key, version), compute, self._ttl(timeout))

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        compute = default if callable(default) else lambda: default
        with _pickle_errors_unwrapped():
            return await self._async.get_or_compute(
                self._key(key, version), compute, self._ttl(timeout)
            )

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        with self._setting():
            return self._client.touch(self._key(key, version), self._ttl(timeout))
        return False

    async def atouch(
        self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        with self._setting():
            return await self._async.touch(self._key(key, version), self._ttl(timeout))
        return False

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._client.delete(self._key(key, version))

    async def adelete(self, key: Any, version: int | None = None) -> bool:
        return await self._async.delete(self._key(key, version))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        with _key_required(key):
            return self._client.incr(self._key(key, version), delta, initial=None)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        with _key_required(key):
            return await self._async.incr(self._key(key, version), delta, initial=None)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = self._given(keys, version)
        return {given[key]: value for key, value in self._client.get_many(given).items()}

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = self._given(keys, version)
        return {given[key]: value for key, value in (await self._async.get_many(given)).items()}

    def set_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        given = self._given(data, version)
        with self._setting_many(given) as failed:
            self._client.put_many({key: data[given[key]] for key in given}, self._ttl(timeout))
        return failed

    async def aset_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        given = self._given(data, version)
        with self._setting_many(given) as failed:
            await self._async.put_many({key: data[given[key]] for key in given}, self._ttl(timeout))
        return failed

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._client.delete_many(self._given(keys, version))

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await self._async.delete_many(self._given(keys, version))

    def clear(self) -> None:
        self._client.clear()

    async def aclear(self) -> None:
        await self._async.clear()

    def delete_prefix(self, prefix: str, version: int | None = None) -> None:
        """Delete every key that starts so, under this `KEY_PREFIX` and version."""
        self._client.delete_prefix(self._start_of_keys(prefix, version))

    async def adelete_prefix(self, prefix: str, version: int | None = None) -> None:
        await self._async.delete_prefix(self._start_of_keys(prefix, version))

    @contextlib.contextmanager
    def _setting(self) -> Iterator[None]:
        """With `ignore_failed_sets`, a write that fails ends the block and raises nothing."""
        try:
            with _pickle_errors_unwrapped():
                yield
        except (Unavailable, ValueTooLarge) as error:
            if not self._ignores_failed_sets:
                raise
            self._client._options.log_dropped_write(error)

    @contextlib.contextmanager
    def _setting_many(self, given: dict[Any, Any]) -> Iterator[list[Any]]:
        """Gives a list that gets the keys that failed. Django's `set_many` returns them."""
        failed: list[Any] = []
        try:
            with _pickle_errors_unwrapped():
                yield failed
        except (Unavailable, ValueTooLarge) as error:
            failed.extend(given[key] for key in error.keys or given)
            if self._ignores_failed_sets:
                self._client._options.log_dropped_write(error)

    def _start_of_keys(self, prefix: str, version: int | None) -> str:
        if not isinstance(prefix, str):
            raise TypeError(f"a prefix is a str, not {type(prefix).__name__}")
        if not prefix:
            raise ValueError("the prefix cannot be empty: clear() empties the whole cache")
        start = self.make_key(prefix, version)
        # A key function may hash keys, or only the long ones.
        if any(self.make_key(prefix + rest, version) != start + rest for rest in ("x", "x" * 4096)):
            raise ImproperlyConfigured("delete_prefix needs a KEY_FUNCTION that ends with the key")
        return start

    def _key(self, key: Any, version: int | None) -> str:
        return self.make_and_validate_key(key, version)

    def _given(self, keys: Iterable[Any], version: int | None) -> dict[str, Any]:
        """The caller's keys, under the keys that the cluster sees."""
        return {self._key(key, version): key for key in keys}

    def _ttl(self, timeout: Any) -> float | None:
        ttl: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return ttl
