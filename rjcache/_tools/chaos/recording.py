"""Making calls on a real client, and writing down what came of them for the checker."""

import inspect
import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rjcache import AsyncClient, Client, Unavailable
from rjcache._client.results import Counters
from rjcache._core.collections import NotAValue, type_name
from rjcache._tools.chaos.call import LINEAGE, UNKNOWN, Kind, RecordedCall


class Error(NamedTuple):
    is_write: bool
    keys: Sequence[str | bytes]
    maybe_applied: bool
    message: str


@dataclass
class RedisCounts:
    """Of keys, in commands that were answered with no error."""

    hits: int = 0
    nils: int = 0
    # Those of the nils that cannot have been failed reads, and so are among the calls.
    judged_nils: int = 0
    writes: int = 0
    # Those of the writes that were INCRs.
    increments: int = 0
    # Scripts, and each key's share of a transaction. Their parts are counted above.
    runs: int = 0
    # Those of the reads and writes that were of a collection or its members.
    collections: int = 0
    # Those of these that showed it to be large, or made it so.
    large_collections: int = 0


@dataclass
class History:
    """Threads share one, and only ever append to it."""

    calls: list[RecordedCall] = field(default_factory=list)
    errors: list[Error] = field(default_factory=list)
    # Each client's own.
    counters: list[Counters] = field(default_factory=list)
    serials: "itertools.count[int]" = field(default_factory=lambda: itertools.count(1))
    # Each Redis connection's own.
    redis: list[RedisCounts] = field(default_factory=list)

    def new_value(self) -> str:
        return f"value {next(self.serials)}"


def as_recorded(value: Hashable) -> Hashable:
    """The Redis protocol has only bytes, where the SDK has text and integers."""
    if not isinstance(value, bytes):
        return value
    return int(value) if value.isdigit() else value.decode(errors="replace")


def types_named(refusal: NotAValue) -> frozenset[str]:
    return frozenset([type_name(refusal.collection)])


class Recorder:
    """Either kind of client, which must be strict. A call that fails is noted, and does not raise.

    The recorder chooses the values, since the checker needs each to be unique.
    """

    def __init__(self, history: History, name: str, client: Client | AsyncClient) -> None:
        self._history = history
        self._name = name
        self._client = client
        history.counters.append(client.counters)

    async def get(self, key: str) -> dict[str, Any]:
        """What was read, with None for a miss. A key whose read failed is left out."""
        start = time.monotonic()
        try:
            value = await _outcome(self._client.get(key))
        except Unavailable as error:
            self._note_error(error, [key], is_write=False)
            return {}
        except NotAValue as error:
            types, end = types_named(error), time.monotonic()
            call = RecordedCall(key, "type", start, end, types, client=self._name)
            self._history.calls.append(call)
            return {}
        self._note_reads(start, {key: value})
        return {key: value}

    async def get_many(self, keys: Sequence[str]) -> dict[str, Any]:
        """As `get`."""
        while keys:
            start = time.monotonic()
            try:
                found = await _outcome(self._client.get_many(keys))
            except Unavailable as error:
                # The error took the other keys' values with it.
                failed = self._note_error(error, keys, is_write=False)
                keys = [key for key in keys if key not in failed]
            else:
                values = {key: found.get(key) for key in keys}
                self._note_reads(start, values)
                return values
        return {}

    async def put(self, key: str, ttl: float | None = None) -> None:
        value = self._history.new_value()
        await self._write("put", {key: value}, lambda: self._client.put(key, value, ttl), ttl)

    async def put_many(self, keys: Sequence[str], ttl: float | None = None) -> bool:
        """Whether all of it was acknowledged."""
        values = {key: self._history.new_value() for key in keys}
        return await self._write("put", values, lambda: self._client.put_many(values, ttl), ttl)

    async def add(self, key: str, ttl: float | None = None) -> None:
        value = self._history.new_value()
        await self._write("add", {key: value}, lambda: self._client.add(key, value, ttl), ttl)

    async def replace(self, key: str, ttl: float | None = None) -> None:
        """Read the key, and if it is there, replace that version."""
        client, start, value = self._client, time.monotonic(), self._history.new_value()
        try:
            old = await _outcome(client.get_versioned(key))
        except Unavailable as error:
            self._note_error(error, [key], is_write=False)
            return
        self._note_reads(start, {key: old.value if old else None})
        if old:
            version = old.version
            await self._write(
                "replace",
                {key: value},
                lambda: client.replace(key, value, version, ttl),
                ttl,
                expected=as_recorded(old.value),
            )

    async def incr(self, key: str) -> None:
        initial = next(self._history.serials) * LINEAGE
        await self._write("incr", {key: initial}, lambda: self._client.incr(key, initial=initial))

    async def touch(self, key: str, ttl: float | None) -> None:
        await self._write("touch", {key: None}, lambda: self._client.touch(key, ttl), ttl)

    async def delete(self, key: str) -> None:
        await self._write("delete", {key: None}, lambda: self._client.delete(key))

    async def delete_many(self, keys: Sequence[str]) -> None:
        async def delete() -> None:
            # A count does not say which keys were there.
            await _outcome(self._client.delete_many(keys))

        await self._write("delete", dict.fromkeys(keys), delete)

    async def clear(self, keys: Iterable[str]) -> None:
        """`keys` are all that the client's namespace can hold."""
        await self._write("clear", dict.fromkeys(keys), self._client.clear)

    async def delete_prefix(self, prefix: str, keys: Iterable[str]) -> None:
        """`keys` are as for `clear`."""
        covered = dict.fromkeys(key for key in keys if key.startswith(prefix))
        await self._write("clear", covered, lambda: self._client.delete_prefix(prefix))

    async def close(self) -> None:
        await _outcome(self._client.close())

    async def _write(
        self,
        kind: Kind,
        values: Mapping[str, Hashable],
        send: Callable[[], Any],
        ttl: float | None = None,
        expected: Hashable = None,
    ) -> bool:
        start = time.monotonic()
        results: dict[str, Hashable]
        try:
            results, acknowledged = dict.fromkeys(values, await _outcome(send())), True
        except Unavailable as error:
            failed, acknowledged = self._note_error(error, list(values), is_write=True), False
            results = {key: None for key in values if key not in failed}
            if error.maybe_applied:
                results |= {key: UNKNOWN for key in values if key in failed}
        end = time.monotonic()
        self._history.calls.extend(
            [
                RecordedCall(key, kind, start, end, result, values[key], expected, ttl, self._name)
                for key, result in results.items()
            ]
        )
        return acknowledged

    def _note_reads(self, start: float, results: Mapping[str, Hashable]) -> None:
        end, name = time.monotonic(), self._name
        calls = [
            RecordedCall(key, "get", start, end, as_recorded(value), client=name)
            for key, value in results.items()
        ]
        self._history.calls.extend(calls)

    def _note_error(
        self, error: Unavailable, keys: Sequence[str], *, is_write: bool
    ) -> set[str | bytes]:
        """Returns the keys that failed."""
        failed = error.keys or keys
        self._history.errors.append(Error(is_write, failed, error.maybe_applied, str(error)))
        return set(failed)


async def _outcome(result: object) -> Any:
    return await result if inspect.isawaitable(result) else result
