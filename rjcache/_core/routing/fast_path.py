"""Plain gets and puts in the usual case: one message to each healthy home, and a bare reply.

Nothing is decided here. A node that has anything more to say answers in full, and the general path
takes that answer up as its first try.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Protocol

from rjcache._core.cluster.loads import LoadTable
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.limits import ABSENT, BATCH_BYTES, BATCH_KEYS
from rjcache._core.routing import plain_messages, spilling
from rjcache._core.routing.delivery import (
    Answer,
    Budget,
    Delivery,
    Got,
    Sender,
    Try,
    got_from,
    plain_writes,
)
from rjcache._core.routing.lent_reads import LentReads
from rjcache._core.routing.network import Failure
from rjcache._core.routing.plain_messages import KEY_FIELDS, Encoded, write_get, write_put
from rjcache.v1 import node_pb2 as pb

STORED = pb.Result()
# With this share of its timeout left, a read still uses the headers that are kept.
_NEARLY_ALL = 0.99

# For each member, the indexes of its keys.
_Groups = dict[Member, list[int]]
_General = Callable[
    [pb.Op.ValueType, Sequence[bytes], Sequence[pb.Write], float | None, Budget | None],
    Awaitable[list[Answer]],
]


class Reads(Protocol):
    async def get(self, key: bytes) -> Got: ...

    async def get_many(self, keys: Sequence[bytes], deadline: float | None = None) -> list[Got]: ...


class Rider(Protocol):
    """What a near cache adds to a read."""

    def fields_for(self, home: Member) -> bytes: ...

    def take(self, keys: Sequence[bytes], tries: Sequence[Try], found: Sequence[Got]) -> None: ...


class _Headers(dict[Member, tuple[bytes, bytes]]):
    """By member: how a get and a put begin, for one ring, load table and timeout."""

    __slots__ = ("loads", "ring", "timeout")

    def __init__(self, ring: Ring, loads: LoadTable, timeout: float) -> None:
        self.ring = ring
        self.loads = loads
        self.timeout = timeout

    def __missing__(self, member: Member) -> tuple[bytes, bytes]:
        get, put = (
            plain_messages.header(
                op, member.incarnation, self.ring.id, self.loads.version, self.timeout
            )
            for op in (pb.OP_GET_PLAIN, pb.OP_PUT_PLAIN)
        )
        self[member] = get, put
        return get, put


class FastPath:
    def __init__(self, sender: Sender, general: _General) -> None:
        self._sender = sender
        self._general = general
        self._view = sender.view
        self._timeout = sender.timeout
        self._headers: _Headers | None = None

    async def get(self, key: bytes) -> Got:
        return (await self.get_many((key,)))[0]

    async def put(self, key: bytes, value: bytes, encoding: int, ttl: float | None) -> Answer:
        return (await self.put_many((key,), (value,), encoding.to_bytes(), ttl))[0]

    async def get_many(
        self,
        keys: Sequence[bytes],
        deadline: float | None = None,
        rider: Rider | None = None,
        budget: Budget | None = None,
    ) -> list[Got]:
        view, headers = self._view, self._headers_until(deadline)
        groups = _by_home(headers.ring, keys) if headers is not None and _fit(keys, ()) else {}
        unusual = _take_out(groups, view.suspects)
        if headers is None or not groups:
            return list(map(got_from, await self._general(pb.OP_GET, keys, (), deadline, budget)))
        ends = deadline or self._sender.clock.now() + self._timeout
        lent = None
        if view.hints.by_key:
            lent = LentReads(self._sender, headers.ring, keys, groups, headers.timeout)
        calls = []
        for home, group in groups.items():
            message = write_get(headers[home][0], [keys[index] for index in group])
            if rider:
                message += rider.fields_for(home)
            calls.append((home, Encoded(pb.OP_GET_PLAIN, headers.timeout, message)))
        replies = await self._sender.network.call_all([*calls, *lent.calls] if lent else calls)

        found: list[Got] = [None] * len(keys)
        if lent:
            await lent.take(replies[len(calls) :], found, ends, budget)
        tries = list(zip(groups, groups.values(), replies, strict=False))
        await self.finish_gets(keys, tries, ends, found, budget)
        if rider:
            rider.take(keys, tries, found)
        if unusual:
            some = [keys[at] for at in unusual]
            answers = await self._general(pb.OP_GET, some, (), deadline, budget)
            for index, answer in zip(unusual, answers, strict=True):
                found[index] = got_from(answer)
        return found

    async def put_many(
        self,
        keys: Sequence[bytes],
        values: Sequence[bytes],
        encodings: bytes,
        ttl: float | None,
        deadline: float | None = None,
    ) -> list[Answer]:
        headers, groups = self._current_headers(), {}
        if headers is not None and _fit(keys, values) and _all_take(headers.ring, values):
            groups = _by_home(headers.ring, keys)
        unusual = _take_out(groups, self._view.suspects) + _take_out(groups, self._view.loads.full)
        if headers is None or not groups:
            writes = plain_writes(values, encodings, ttl)
            return await self._general(pb.OP_PUT, keys, writes, deadline, None)
        ends = deadline or self._sender.clock.now() + self._timeout
        calls = []
        for home, group in groups.items():
            message = write_put(
                headers[home][1],
                [keys[index] for index in group],
                [values[index] for index in group],
                bytes([encodings[index] for index in group]),
                ttl,
            )
            calls.append((home, Encoded(pb.OP_PUT_PLAIN, self._timeout, message)))
        replies = await self._sender.network.call_all(calls)
        tries = list(zip(groups, groups.values(), replies, strict=True))
        answers = await self.finish_puts(keys, values, encodings, ttl, tries, ends)
        if unusual:
            writes = plain_writes(
                [values[at] for at in unusual], bytes([encodings[at] for at in unusual]), ttl
            )
            # With a timeout of their own, since a silent home may have used up the others'.
            some = [keys[at] for at in unusual]
            rest = await self._general(pb.OP_PUT, some, writes, deadline, None)
            for index, answer in zip(unusual, rest, strict=True):
                answers[index] = answer
        return answers

    # A blocking caller sends one key's message by itself, and so runs no coroutine unless the reply
    # is not bare. None is for a key that `get` or `put` must see to.

    def ask_to_get(self, key: bytes, now: float) -> tuple[Member, bytes] | None:
        view, headers = self._view, self._headers
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            return None
        home = headers.ring.home(key)
        if view.suspects and home.incarnation in view.suspects:
            return None
        if key in view.hints.by_key or not view.stays_in_touch(now):
            return None
        return home, headers[home][0] + KEY_FIELDS[len(key)] + key

    def ask_to_put(
        self, key: bytes, value: bytes, encodings: bytes, ttl: float | None, now: float
    ) -> tuple[Member, bytes] | None:
        view, headers = self._view, self._headers
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            return None
        home = headers.ring.home(key)
        if home.incarnation in view.suspects or home.incarnation in headers.loads.full:
            return None
        if len(value) > home.max_value or not view.stays_in_touch(now):
            return None
        return home, write_put(headers[home][1], (key,), (value,), encodings, ttl)

    async def finish_gets(
        self,
        keys: Sequence[bytes],
        tries: Sequence[Try],
        ends: float,
        found: list[Got],
        budget: Budget | None = None,
    ) -> list[Got]:
        """Fills in `found` from the replies, and from the general path where one is not bare."""
        unfinished = []
        for home, group, reply in tries:
            if isinstance(reply, Failure) or not (encodings := reply.encodings):
                unfinished.append((home, group, reply))
                continue
            values = reply.values[:]
            if budget:
                budget.spend(sum(map(len, values)))
            for index, value, encoding in zip(group, values, encodings, strict=True):
                if encoding != ABSENT:
                    found[index] = (value, encoding)
        if unfinished:
            delivery = Delivery(self._sender, pb.OP_GET, keys, (), ends, budget)
            answers = await delivery.finish(unfinished)
            for index, answer in answers.items():
                found[index] = got_from(answer)
        return found

    async def finish_puts(
        self,
        keys: Sequence[bytes],
        values: Sequence[bytes],
        encodings: bytes,
        ttl: float | None,
        tries: Sequence[Try],
        ends: float,
    ) -> list[Answer]:
        sender = self._sender
        unfinished = [made for made in tries if isinstance(made[2], Failure) or not made[2].stored]
        if not unfinished:
            return [STORED] * len(keys)
        writes = plain_writes(values, encodings, ttl)
        answers = await Delivery(sender, pb.OP_PUT, keys, writes, ends).finish(unfinished)
        await spilling.place_refused(sender, pb.OP_PUT, keys, writes, ends, answers)
        return [answers.get(index, STORED) for index in range(len(keys))]

    def _current_headers(self) -> _Headers | None:
        """None if the general path must fetch a ring first."""
        view, headers = self._view, self._headers
        if not view.stays_in_touch(self._sender.clock.now()):
            return None
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            ring = view.ring
            headers = None if ring is None else _Headers(ring, view.loads, self._timeout)
            self._headers = headers
        return headers

    def _headers_until(self, deadline: float | None) -> _Headers | None:
        """A near cache may have spent part of the timeout on opening its leases."""
        headers = self._current_headers()
        if headers is None or deadline is None:
            return headers
        left = deadline - self._sender.clock.now()
        if left >= self._timeout * _NEARLY_ALL:
            return headers
        return _Headers(headers.ring, headers.loads, left) if left > 0 else None


def _take_out(groups: _Groups, incarnations: Collection[int]) -> list[int]:
    """The indexes of these members' keys, which are for the general path."""
    homes = [home for home in groups if home.incarnation in incarnations] if incarnations else ()
    return [index for home in homes for index in groups.pop(home)]


def _all_take(ring: Ring, values: Sequence[bytes]) -> bool:
    """Whether no member would find any of them too large."""
    return max(map(len, values)) <= ring.least_max_value


def _by_home(ring: Ring, keys: Sequence[bytes]) -> _Groups:
    groups: _Groups = defaultdict(list)
    for index, home in enumerate(ring.homes(keys)):
        groups[home].append(index)
    return groups


def _fit(keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
    """Whether they fit in one message, or are one key and cannot be split."""
    if len(keys) == 1:
        return True
    size = sum(map(len, keys)) + sum(map(len, values))
    return 0 < len(keys) <= BATCH_KEYS and size <= BATCH_BYTES
