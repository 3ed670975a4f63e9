"""Plain gets and puts in the usual case: one message to each healthy home, and a bare reply.

Nothing is decided here. A node that has anything more to say answers in full, and that answer is
taken up by the general path as its first try.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence

from rjcache._core import layout, spilling
from rjcache._core.delivery import Answer, Courier, Delivery, Try, plain_writes
from rjcache._core.limits import ABSENT, BATCH_BYTES, BATCH_KEYS
from rjcache._core.placement import murmur3
from rjcache._core.ports import EncodedCall, Failure, parse_reply
from rjcache._core.ring import Member, Ring
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb

# A value and its encoding, a miss, or a failure.
Got = tuple[bytes, int] | Unavailable | None
STORED = pb.Result()

# For each member, the indexes of its keys.
_Groups = dict[Member, list[int]]
_General = Callable[
    [pb.Op.ValueType, Sequence[bytes], Sequence[pb.Write], float | None], Awaitable[list[Answer]]
]


class ShortCuts:
    def __init__(self, courier: Courier, general: _General) -> None:
        self._courier = courier
        self._general = general
        self._view = courier.view
        self._now = courier.clock.now
        self._timeout = courier.timeout

    async def get(self, key: bytes) -> Got:
        return (await self.get_many((key,)))[0]

    async def put(self, key: bytes, value: bytes, encoding: int, ttl: float | None) -> Answer:
        return (await self.put_many((key,), (value,), encoding.to_bytes(), ttl))[0]

    async def get_many(self, keys: Sequence[bytes], deadline: float | None = None) -> list[Got]:
        view, ring = self._view, self._view.ring
        groups = _by_home(ring, keys) if ring and _fit_one_message(keys, ()) else {}
        if ring is None or not groups or (view.suspects and any(map(view.is_suspect, groups))):
            return list(map(_got, await self._general(pb.OP_GET, keys, (), deadline)))
        ends = deadline or self._now() + self._timeout
        lent = self._spread(ring, keys, groups) if view.hints.by_key else {}
        calls = []
        for op, timeout, targets in (
            (pb.OP_GET_PLAIN, self._timeout, groups),
            # The rest of the time is for falling back to the home.
            (pb.OP_GET_LENT, self._timeout / 3, lent),
        ):
            for member, group in targets.items():
                request = view.request(ring, member, op, timeout)
                request.keys.extend([keys[index] for index in group])
                calls.append((member, request))
        replies = await self._courier.network.call_all(calls)

        found: list[Got] = [None] * len(keys)
        tries: list[Try] = []
        for (home, group), reply in zip(groups.items(), replies, strict=False):
            if type(reply) is pb.Reply and (encodings := reply.encodings):
                for index, value, encoding in zip(group, reply.values[:], encodings, strict=True):
                    if encoding != ABSENT:
                        found[index] = (value, encoding)
            else:
                tries.append((home, group, reply))
        if lent:
            await self._take_lent(keys, lent, replies[len(groups) :], found, ends)
        if tries:
            answers = await Delivery(self._courier, pb.OP_GET, keys, (), ends).finish(tries)
            for index, answer in answers.items():
                found[index] = _got(answer)
        return found

    def _spread(self, ring: Ring, keys: Sequence[bytes], groups: _Groups) -> _Groups:
        """Take out of the homes' groups the reads whose turn it is to go to a borrower."""
        view, now = self._view, self._now()
        lent: _Groups = defaultdict(list)
        for home, group in list(groups.items()):
            for index in [index for index in group if keys[index] in view.hints.by_key]:
                if borrower := view.hints.borrower_for(keys[index], ring, now, view.is_suspect):
                    group.remove(index)
                    lent[borrower].append(index)
            if not group:
                del groups[home]
        return lent

    async def _take_lent(
        self,
        keys: Sequence[bytes],
        lent: _Groups,
        replies: Sequence[pb.Reply | Failure],
        found: list[Got],
        ends: float,
    ) -> None:
        unanswered = []
        for (borrower, group), reply in zip(lent.items(), replies, strict=True):
            if self._view.learn(borrower, reply) or isinstance(reply, Failure):
                unanswered += group
                continue
            for index, result in zip(group, reply.results, strict=True):
                if result.outcome <= pb.OUTCOME_MISS:
                    found[index] = _got(result)
                else:
                    unanswered.append(index)
        if unanswered:
            answers = await self._general(pb.OP_GET, [keys[i] for i in unanswered], (), ends)
            for index, answer in zip(unanswered, answers, strict=True):
                found[index] = _got(answer)

    async def put_many(
        self,
        keys: Sequence[bytes],
        values: Sequence[bytes],
        encodings: bytes,
        ttl: float | None,
        deadline: float | None = None,
    ) -> list[Answer]:
        view, ring = self._view, self._view.ring
        if (
            ring is None
            or view.suspects
            or view.loads.full
            or not _fit_one_message(keys, values)
            or max(map(len, values)) > ring.least_max_value
        ):
            return await self._general(
                pb.OP_PUT, keys, plain_writes(values, encodings, ttl), deadline
            )
        ends, groups = deadline or self._now() + self._timeout, _by_home(ring, keys)
        calls = []
        for home, group in groups.items():
            request = view.request(ring, home, pb.OP_PUT_PLAIN, self._timeout)
            request.keys.extend([keys[index] for index in group])
            request.values.extend([values[index] for index in group])
            request.encodings = bytes([encodings[index] for index in group])
            if ttl is not None:
                request.ttl = ttl
            calls.append((home, request))
        replies = await self._courier.network.call_all(calls)

        answers: list[Answer] = [STORED] * len(keys)
        if tries := [
            (home, group, reply)
            for (home, group), reply in zip(groups.items(), replies, strict=True)
            if not (type(reply) is pb.Reply and reply.stored)
        ]:
            writes = plain_writes(values, encodings, ttl)
            for index, answer in (await self._go_on_storing(keys, writes, ends, tries)).items():
                answers[index] = answer
        return answers

    async def _go_on_storing(
        self, keys: Sequence[bytes], writes: Sequence[pb.Write], ends: float, tries: Sequence[Try]
    ) -> dict[int, Answer]:
        courier = self._courier
        answers = await Delivery(courier, pb.OP_PUT, keys, writes, ends).finish(tries)
        await spilling.place_refused(courier, pb.OP_PUT, keys, writes, ends, answers)
        return answers


class EncodedShortCuts(ShortCuts):
    """For a transport that can carry bytes: one key goes in the fixed layout."""

    def __init__(self, courier: Courier, general: _General, call: EncodedCall) -> None:
        super().__init__(courier, general)
        self._call = call

    async def get(self, key: bytes) -> Got:
        view, ring = self._view, self._view.ring
        if (
            ring is None
            or view.suspects
            or len(key) > layout.LONGEST_KEY
            or key in view.hints.by_key
        ):
            return await super().get(key)
        start, home = self._now(), ring.owners[murmur3(key, 0) % ring.cells]
        head = _heading(pb.OP_GET_PLAIN, home.incarnation, ring.id, view.loads.version)
        reply = await self._call(home, layout.write_get(head, self._timeout, key), self._timeout)
        if not isinstance(reply, Failure) and (found := layout.read_found(reply)):
            return None if found[1] == ABSENT else found
        parsed = parse_reply(reply)
        if isinstance(parsed, pb.Reply) and parsed.encodings:
            return (
                None if parsed.encodings[0] == ABSENT else (parsed.values[0], parsed.encodings[0])
            )
        delivery = Delivery(self._courier, pb.OP_GET, (key,), (), start + self._timeout)
        return _got((await delivery.finish([(home, (0,), parsed)]))[0])

    async def put(self, key: bytes, value: bytes, encoding: int, ttl: float | None) -> Answer:
        view, ring = self._view, self._view.ring
        if (
            ring is None
            or view.suspects
            or view.loads.full
            or len(key) > layout.LONGEST_KEY
            or not ring.least_max_value >= len(value) <= layout.LONGEST_VALUE
        ):
            return await super().put(key, value, encoding, ttl)
        start, home = self._now(), ring.owners[murmur3(key, 0) % ring.cells]
        head = _heading(pb.OP_PUT_PLAIN, home.incarnation, ring.id, view.loads.version)
        lasts = math.inf if ttl is None else ttl
        message = layout.write_put(head, self._timeout, key, value, encoding, lasts)
        reply = await self._call(home, message, self._timeout)
        if reply == layout.STORED:
            return STORED
        parsed = parse_reply(reply)
        if isinstance(parsed, pb.Reply) and parsed.stored:
            return STORED
        writes, tries = plain_writes((value,), encoding.to_bytes(), ttl), [(home, (0,), parsed)]
        return (await self._go_on_storing((key,), writes, start + self._timeout, tries))[0]


_heading = functools.lru_cache(maxsize=4096)(layout.heading)


def _by_home(ring: Ring, keys: Sequence[bytes]) -> _Groups:
    owners, cells = ring.owners, ring.cells
    groups: _Groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[owners[murmur3(key, 0) % cells]].append(index)
    return groups


def _fit_one_message(keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
    if not 0 < len(keys) <= BATCH_KEYS:
        return False
    return sum(map(len, keys)) + sum(map(len, values)) <= BATCH_BYTES


def _got(answer: Answer) -> Got:
    if isinstance(answer, Unavailable):
        return answer
    return (answer.value, answer.encoding) if answer.outcome == pb.OUTCOME_DONE else None
