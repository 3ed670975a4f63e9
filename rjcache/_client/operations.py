"""The clients' methods, from Python objects to the router and back."""

import copy
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from rjcache._client.options import Default, Key, Options, Ttl, seconds
from rjcache._client.results import (
    Counters,
    EntryInfo,
    Location,
    Status,
    Versioned,
    entry_info,
    node_status,
)
from rjcache._core.collections import NotAValue
from rjcache._core.keys import as_given, encode_prefix, qualify, qualify_all
from rjcache._core.limits import INT64
from rjcache._core.near.reads import NearReads
from rjcache._core.routing.delivery import Answer, Got
from rjcache._core.routing.merging import Singles
from rjcache._core.routing.router import Router
from rjcache._core.routing.writer import STORED
from rjcache._errors import Unavailable, list_keys
from rjcache.v1 import node_pb2 as pb

K = TypeVar("K", bound=Key)


class _NearFirst:
    """Only what the near cache lacks is asked for."""

    def __init__(
        self, near: NearReads, fetch: Callable[[bytes], Awaitable[Got]], counters: Counters
    ) -> None:
        self._near = near
        self._fetch = fetch
        self._counters = counters

    async def get(self, key: bytes) -> Got:
        if (found := self._near.find(key)) is None:
            return await self._fetch(key)
        self._counters.near_hits += 1
        return found

    async def get_many(self, keys: Sequence[bytes]) -> list[Got]:
        found = self._near.find_all(keys)
        if lacking := [index for index, got in enumerate(found) if got is None]:
            fetched = await self._near.get_many([keys[index] for index in lacking])
            for index, got in zip(lacking, fetched, strict=True):
                found[index] = got
        self._counters.near_hits += len(keys) - len(lacking)
        return found


class Operations:
    def __init__(
        self,
        options: Options,
        router: Router,
        singles: Singles | None = None,
        near: NearReads | None = None,
    ) -> None:
        self.options = options
        self._prefix = options.prefix
        self._codec = options.codec
        self._counters = options.counters
        self._router = router
        reads = near or router.reader
        singles = singles or Singles(reads.get, router.writer.put, router.one)
        self.fetch, self._put, self.send = singles.get, singles.put, singles.one
        self._fetch_many: Callable[[Sequence[bytes]], Awaitable[list[Got]]] = reads.get_many
        if near:
            near_first = _NearFirst(near, self.fetch, options.counters)
            self.fetch, self._fetch_many = near_first.get, near_first.get_many

    async def get(self, key: Key, default: Any) -> Any:
        return self.value_of(await self.fetch(qualify(self._prefix, key)), default)

    def value_of(self, got: Got, default: Any) -> Any:
        """What a read returns to its caller. This counts it."""
        if type(got) is tuple:
            self._counters.hits += 1
            return self._codec.decode(*got) if got[1] else got[0]
        self.note_miss(got)
        return default

    async def get_versioned(self, key: Key) -> Versioned | None:
        answer = await self.send(pb.OP_GET, qualify(self._prefix, key), None)
        if isinstance(answer, Unavailable) or not _done(answer):
            self.note_miss(answer)
            return None
        self._counters.hits += 1
        return Versioned(self._codec.decode(answer.value, answer.encoding), answer.version)

    async def put(self, key: Key, value: Any, ttl: Ttl | Default) -> None:
        qualified, lasts = qualify(self._prefix, key), self.options.ttl(ttl)
        data, encoding = self._codec.encode(value)
        answer = await self._put(qualified, data, encoding, lasts)
        if answer is not STORED:
            self.check(answer, key, qualified, len(data))

    async def add(self, key: Key, value: Any, ttl: Ttl | Default) -> bool:
        write = self._encode(value, self.options.ttl(ttl))
        return _done(await self._write(pb.OP_ADD, key, write))

    async def replace(self, key: Key, value: Any, version: int, ttl: Ttl | Default) -> bool:
        if not isinstance(version, int) or not 0 <= version < 2**64:
            raise TypeError(f"the version must come from get_versioned, and {version!r} does not")
        write = self._encode(value, self.options.ttl(ttl))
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
        write = pb.Write(delta=delta, initial=initial, ttl=self.options.ttl(ttl))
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
        answers = await self._fetch_many(qualify_all(prefix, given))
        # Encoding 0 is bytes as they are.
        hits = [
            (key, decode(*got) if got[1] else got[0])
            for key, got in zip(given, answers, strict=True)
            if type(got) is tuple
        ]
        self._counters.hits += len(hits)
        if len(hits) < len(given):
            for key, got in zip(given, answers, strict=True):
                if isinstance(got, NotAValue):
                    raise NotAValue(got.collection, list_keys([key]))
            error = _partial_failure(given, answers)
            self._counters.misses += len(given) - len(hits) - len(error.keys)
            if error.keys:
                self.options.read_failed(error, len(error.keys))
        return dict(hits)

    async def put_many(self, mapping: Mapping[K, Any], ttl: Ttl | Default) -> None:
        given, prefix, lasts = list(mapping), self._prefix, self.options.ttl(ttl)
        if not given:
            return
        keys = qualify_all(prefix, given)
        values, encodings = zip(*map(self._codec.encode, mapping.values()), strict=True)
        answers = await self._router.writer.put_many(keys, values, bytes(encodings), lasts)
        if answers.count(STORED) == len(answers):
            return
        large = [at for at, answer in enumerate(answers) if _is_too_large(answer)]
        self._counters.failed_writes += len(large)
        try:
            self._check_all(given, answers)
        except Unavailable as error:
            # Only one error can be raised, and its keys must be all that were not stored.
            error.keys += [given[index] for index in large]
            raise
        if large:
            size = len(values[large[0]])
            raise self._router.too_large(keys[large[0]], size, [given[index] for index in large])

    async def delete_many(self, keys: Iterable[Key]) -> int:
        given, prefix = _listed(keys), self._prefix
        answers = await self._router.many(pb.OP_DELETE, qualify_all(prefix, given))
        return sum(map(_done, self._check_all(given, answers)))

    async def clear(self) -> None:
        await self._router.broadcast.clear(self.options.namespace)

    async def delete_prefix(self, prefix: Key) -> None:
        if not (encoded := encode_prefix(prefix)):
            raise ValueError("the prefix cannot be empty: clear() empties the whole namespace")
        await self._router.broadcast.delete_prefix(self.options.namespace, encoded)

    async def scan_step(self, prefix: bytes, cursor: int) -> tuple[list[Key], int]:
        """Some keys, and the next cursor. A scan starts at 0, and is over when it gets 0."""
        page = await self._router.broadcast.list_keys(self.options.namespace, prefix, cursor)
        skipped = len(self._prefix)
        return [as_given(key[skipped:]) for key in page.keys], page.cursor

    async def inspect(self, key: Key) -> EntryInfo | None:
        result = await self.describe(key)
        return None if result is None else entry_info(result)

    async def describe(self, key: Key) -> pb.Result | None:
        answer = await self._router.one(pb.OP_INSPECT, qualify(self._prefix, key))
        if isinstance(answer, Unavailable):
            raise answer
        return answer if _done(answer) else None

    async def survey(self, seconds: float) -> list[pb.Survey]:
        return await self._router.inquiry.survey(seconds)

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
        return (await self.status_and_refusals())[0]

    async def status_and_refusals(self) -> tuple[Status, Counter[str]]:
        ring, replies = await self._router.inquiry.members()
        over_grpc = self.options.url.over_grpc
        nodes = [
            node_status(member, member.grpc_address if over_grpc else member.address, reply)
            for member, reply in zip(ring.members, replies, strict=True)
        ]
        refused = Counter[str]()
        for reply in replies:
            refused.update(dict(reply.state.refused) if isinstance(reply, pb.Reply) else {})
        nodes.sort(key=lambda node: (len(node.id), node.id))
        return Status(ring.id.epoch, nodes), refused

    async def cluster_status(self) -> pb.ClusterState | None:
        return await self._router.inquiry.cluster()

    def note_miss(self, answer: Got | Answer) -> None:
        """Raises `NotAValue` if the key has a collection."""
        if isinstance(answer, NotAValue | pb.Result) and answer.collection:
            raise NotAValue(answer.collection)
        if isinstance(answer, Unavailable):
            self.options.read_failed(copy.copy(answer))
        else:
            self._counters.misses += 1

    def _encode(self, value: Any, ttl: float | None) -> pb.Write:
        data, encoding = self._codec.encode(value)
        return pb.Write(value=data, encoding=encoding, ttl=ttl)

    async def _write(self, op: pb.Op.ValueType, key: Key, write: pb.Write | None) -> pb.Result:
        qualified = qualify(self._prefix, key)
        answer = await self.send(op, qualified, write)
        return self.check(answer, key, qualified, 0 if write is None else len(write.value))

    def check(self, answer: Answer, key: Key, qualified: bytes, size: int) -> pb.Result:
        if isinstance(answer, Unavailable):
            self._counters.failed_writes += 1
            # Merged calls share one error, and each needs its own traceback.
            raise Unavailable(str(answer), [key], maybe_applied=answer.maybe_applied)
        if _is_too_large(answer):
            self._counters.failed_writes += 1
            raise self._router.too_large(qualified, size, [key])
        return answer

    def _check_all(self, given: Sequence[Key], answers: Sequence[Answer]) -> list[pb.Result]:
        results = [answer for answer in answers if not isinstance(answer, Unavailable)]
        if len(results) < len(answers):
            error = _partial_failure(given, answers)
            self._counters.failed_writes += len(error.keys)
            raise error
        return results


def _done(result: pb.Result) -> bool:
    return result.outcome == pb.OUTCOME_DONE


def _is_too_large(answer: Answer) -> bool:
    return not isinstance(answer, Unavailable) and answer.outcome == pb.OUTCOME_TOO_LARGE


def _listed(keys: Iterable[K]) -> list[K]:
    if isinstance(keys, str | bytes):
        raise TypeError("pass a collection of keys, not one key")
    return list(keys)


def _check_integer(name: str, number: int) -> None:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{name} must be an int, not {type(number).__name__}")
    if not INT64.start <= number < INT64.stop:
        raise OverflowError(f"{name} does not fit in signed 64 bits")


def _partial_failure(keys: Sequence[Key], answers: Sequence[object]) -> Unavailable:
    failed = [key for key, each in zip(keys, answers, strict=True) if isinstance(each, Unavailable)]
    errors = [answer for answer in answers if isinstance(answer, Unavailable)]
    causes = "; ".join(list(dict.fromkeys(map(str, errors)))[:3])
    return Unavailable(
        f"{len(failed):,} of {len(keys):,} keys failed ({list_keys(failed)}): {causes}",
        failed,
        maybe_applied=any(error.maybe_applied for error in errors),
    )
