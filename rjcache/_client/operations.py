"""The clients' methods, from Python objects to the router and back."""

import copy
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from rjcache._client.options import Default, Key, Options, Ttl, seconds
from rjcache._client.results import Location, Status, Versioned, node_status
from rjcache._core.delivery import Answer
from rjcache._core.keys import qualify
from rjcache._core.limits import INT64
from rjcache._core.router import Router
from rjcache._errors import Unavailable, list_keys
from rjcache.v1 import node_pb2 as pb

K = TypeVar("K", bound=Key)
Send = Callable[[pb.Op.ValueType, bytes, pb.Write | None], Awaitable[Answer]]


class Operations:
    def __init__(self, options: Options, router: Router, send: Send) -> None:
        self._options = options
        self._prefix = options.prefix
        self._codec = options.codec
        self._counters = options.counters
        self._router = router
        self._send = send

    async def get(self, key: Key, default: Any) -> Any:
        found = self._hit(await self._send(pb.OP_GET, qualify(self._prefix, key), None))
        return default if found is None else self._codec.decode(found.value, found.encoding)

    async def get_versioned(self, key: Key) -> Versioned | None:
        found = self._hit(await self._send(pb.OP_GET, qualify(self._prefix, key), None))
        if found is None:
            return None
        return Versioned(self._codec.decode(found.value, found.encoding), found.version)

    async def put(self, key: Key, value: Any, ttl: Ttl | Default) -> None:
        await self._write(pb.OP_PUT, key, self._encode(value, self._options.ttl(ttl)))

    async def add(self, key: Key, value: Any, ttl: Ttl | Default) -> bool:
        write = self._encode(value, self._options.ttl(ttl))
        return _done(await self._write(pb.OP_ADD, key, write))

    async def replace(self, key: Key, value: Any, version: int, ttl: Ttl | Default) -> bool:
        if not isinstance(version, int) or not 0 <= version < 2**64:
            raise TypeError(f"the version must come from get_versioned, and {version!r} does not")
        write = self._encode(value, self._options.ttl(ttl))
        write.expect = version
        return _done(await self._write(pb.OP_REPLACE, key, write))

    async def delete(self, key: Key) -> bool:
        return _done(await self._write(pb.OP_DELETE, key, None))

    async def touch(self, key: Key, ttl: Ttl) -> bool:
        return _done(await self._write(pb.OP_TOUCH, key, pb.Write(ttl=seconds(ttl))))

    async def incr(self, key: Key, delta: int, initial: int | None, ttl: Ttl | Default) -> int:
        _check_integer("delta", delta)
        if initial is not None:
            _check_integer("initial", initial)
        write = pb.Write(delta=delta, initial=initial, ttl=self._options.ttl(ttl))
        result = await self._write(pb.OP_INCR, key, write)
        if result.outcome == pb.OUTCOME_MISS:
            raise KeyError(key)
        if result.outcome == pb.OUTCOME_NOT_INTEGER:
            raise TypeError(f"the value of {key!r} is not an integer of at most 64 bits")
        if result.outcome == pb.OUTCOME_OVERFLOW:
            raise OverflowError(f"adding {delta} to {key!r} would overflow 64 bits")
        return int(result.value)

    async def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        given, prefix, decode = _listed(keys), self._prefix, self._codec.decode
        answers = await self._router.many(pb.OP_GET, [qualify(prefix, key) for key in given])
        found, hits, failed = {}, 0, False
        for key, answer in zip(given, answers, strict=True):
            if isinstance(answer, Unavailable):
                failed = True
            elif answer.outcome == pb.OUTCOME_DONE:
                found[key] = decode(answer.value, answer.encoding)
                hits += 1
        error = _partial_failure(given, answers) if failed else None
        self._counters.hits += hits
        self._counters.misses += len(given) - hits - (len(error.keys) if error else 0)
        if error:
            self._options.read_failed(error, len(error.keys))
        return found

    async def put_many(self, mapping: Mapping[K, Any], ttl: Ttl | Default) -> None:
        lasts = self._options.ttl(ttl)
        writes = [self._encode(value, lasts) for value in mapping.values()]
        await self._write_many(pb.OP_PUT, list(mapping), writes)

    async def delete_many(self, keys: Iterable[Key]) -> int:
        return sum(map(_done, await self._write_many(pb.OP_DELETE, _listed(keys), ())))

    async def clear(self) -> None:
        await self._router.clear(self._options.namespace)

    async def locate(self, key: Key) -> Location:
        qualified = qualify(self._prefix, key)
        answer = await self._router.one(pb.OP_LOCATE, qualified)
        ring = self._router.view.ring
        if isinstance(answer, Unavailable):
            raise answer
        assert ring is not None, "an answer came by way of a ring"
        holder = ring.by_incarnation.get(answer.holder)
        return Location(ring.home(qualified).id, holder.id if holder else None)

    async def status(self) -> Status:
        ring, states = await self._router.status()
        over_grpc = self._options.url.over_grpc
        nodes = [
            node_status(member, member.grpc_address if over_grpc else member.address, state)
            for member, state in zip(ring.members, states, strict=True)
        ]
        return Status(ring.id.epoch, sorted(nodes, key=lambda node: (len(node.id), node.id)))

    def _hit(self, answer: Answer) -> pb.Result | None:
        if isinstance(answer, Unavailable):
            self._options.read_failed(copy.copy(answer))
        elif answer.outcome == pb.OUTCOME_DONE:
            self._counters.hits += 1
            return answer
        else:
            self._counters.misses += 1
        return None

    def _encode(self, value: Any, ttl: float | None) -> pb.Write:
        data, encoding = self._codec.encode(value)
        return pb.Write(value=data, encoding=encoding, ttl=ttl)

    async def _write(self, op: pb.Op.ValueType, key: Key, write: pb.Write | None) -> pb.Result:
        qualified = qualify(self._prefix, key)
        answer = await self._send(op, qualified, write)
        if isinstance(answer, Unavailable):
            self._counters.failed_writes += 1
            # Merged calls share one error, and each needs its own traceback.
            raise Unavailable(str(answer), [key], maybe_applied=answer.maybe_applied)
        if answer.outcome == pb.OUTCOME_TOO_LARGE and write is not None:
            raise self._router.too_large(qualified, len(write.value), [key])
        return answer

    async def _write_many(
        self, op: pb.Op.ValueType, given: Sequence[Key], writes: Sequence[pb.Write]
    ) -> list[pb.Result]:
        prefix = self._prefix
        keys = [qualify(prefix, key) for key in given]
        answers = await self._router.many(op, keys, writes)
        results = [answer for answer in answers if not isinstance(answer, Unavailable)]
        if len(results) < len(answers):
            error = _partial_failure(given, answers)
            self._counters.failed_writes += len(error.keys)
            raise error
        if large := [
            i for i, result in enumerate(results) if result.outcome == pb.OUTCOME_TOO_LARGE
        ]:
            size = len(writes[large[0]].value)
            raise self._router.too_large(keys[large[0]], size, [given[index] for index in large])
        return results


def _done(result: pb.Result) -> bool:
    return result.outcome == pb.OUTCOME_DONE


def _listed(keys: Iterable[K]) -> list[K]:
    if isinstance(keys, str | bytes):
        raise TypeError("pass a collection of keys, not one key")
    return list(keys)


def _check_integer(name: str, number: int) -> None:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{name} must be an int, not {type(number).__name__}")
    if not INT64.start <= number < INT64.stop:
        raise OverflowError(f"{name} does not fit in signed 64 bits")


def _partial_failure(keys: Sequence[Key], answers: Sequence[Answer]) -> Unavailable:
    failed = [key for key, each in zip(keys, answers, strict=True) if isinstance(each, Unavailable)]
    errors = [answer for answer in answers if isinstance(answer, Unavailable)]
    causes = "; ".join(list(dict.fromkeys(map(str, errors)))[:3])
    return Unavailable(
        f"{len(failed):,} of {len(keys):,} keys failed ({list_keys(failed)}): {causes}",
        failed,
        maybe_applied=any(error.maybe_applied for error in errors),
    )
