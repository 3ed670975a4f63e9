"""Gets, from homes, borrowers and for near caches. Any that fails takes the general path."""

from collections.abc import Sequence
from typing import Protocol

from rjcache._core.cluster.ring import Member
from rjcache._core.limits import ABSENT
from rjcache._core.routing import general
from rjcache._core.routing.delivery import Budget, Delivery, Got, KeyBatch, Sender, Try, got_from
from rjcache._core.routing.lent_reads import LentReads
from rjcache._core.routing.network import Failure
from rjcache._core.routing.plain_calls import Headers, PlainCalls, all_fit, by_home, take_out
from rjcache._core.routing.plain_messages import KEY_FIELDS, Encoded, write_get
from rjcache.v1 import node_pb2 as pb

# A read with this share of its timeout left may use the kept headers, which state all of it.
_NEARLY_ALL = 0.99


class Reads(Protocol):
    async def get(self, key: bytes) -> Got: ...

    async def get_many(self, keys: Sequence[bytes], deadline: float | None = None) -> list[Got]: ...


class NearPart(Protocol):
    """A near cache's part in a read: it adds fields to each request, and then sees the replies."""

    def fields_for(self, home: Member) -> bytes: ...

    def take(self, keys: Sequence[bytes], tries: Sequence[Try], found: Sequence[Got]) -> None: ...


class Reader(PlainCalls):
    def __init__(self, sender: Sender) -> None:
        super().__init__(sender, pb.OP_GET_PLAIN)

    async def get(self, key: bytes) -> Got:
        return (await self.get_many((key,)))[0]

    async def get_many(
        self,
        keys: Sequence[bytes],
        deadline: float | None = None,
        near: NearPart | None = None,
        budget: Budget | None = None,
    ) -> list[Got]:
        view, headers = self._view, self._headers_until(deadline)
        groups = by_home(headers.ring, keys) if headers is not None and all_fit(keys, ()) else {}
        unusual = take_out(groups, view.suspects)
        if headers is None or not groups:
            answers = await general.send(self._sender, pb.OP_GET, keys, (), deadline, budget)
            return list(map(got_from, answers))
        ends = deadline or self._sender.clock.now() + self._timeout
        lent = None
        if view.hints.by_key:
            lent = LentReads(self._sender, headers.ring, keys, groups, headers.timeout)
        calls = []
        for home, group in groups.items():
            message = write_get(headers[home], [keys[index] for index in group])
            if near:
                message += near.fields_for(home)
            calls.append((home, Encoded(pb.OP_GET_PLAIN, headers.timeout, message)))
        replies = await self._sender.network.call_all([*calls, *lent.calls] if lent else calls)

        found: list[Got] = [None] * len(keys)
        if lent:
            await lent.take(replies[len(calls) :], found, ends, budget)
        tries = list(zip(groups, groups.values(), replies, strict=False))
        await self.finish(keys, tries, ends, found, budget)
        if near:
            near.take(keys, tries, found)
        if unusual:
            some = [keys[at] for at in unusual]
            answers = await general.send(self._sender, pb.OP_GET, some, (), deadline, budget)
            for index, answer in zip(unusual, answers, strict=True):
                found[index] = got_from(answer)
        return found

    def message_for(self, key: bytes, now: float) -> tuple[Member, bytes, float] | None:
        """The home, the message and its timeout, for a blocking caller that needs no coroutine.

        None if the key needs `get`. A reply that is not bare goes to `finish`.
        """
        view, headers = self._view, self._headers
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            return None
        home = headers.ring.home(key)
        if view.suspects and home.incarnation in view.suspects:
            return None
        if key in view.hints.by_key or not view.stays_in_touch(now):
            return None
        return home, headers[home] + KEY_FIELDS[len(key)] + key, headers.timeout

    async def finish(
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
            delivery = Delivery(self._sender, KeyBatch(pb.OP_GET, keys, (), ends), budget)
            answers = await delivery.finish(unfinished)
            for index, answer in answers.items():
                found[index] = got_from(answer)
        return found

    def _headers_until(self, deadline: float | None) -> Headers | None:
        """Headers that state the time left, since opening near leases may have used some."""
        headers = self._current_headers()
        if headers is None or deadline is None:
            return headers
        left = deadline - self._sender.clock.now()
        if left >= self._timeout * _NEARLY_ALL:
            return headers
        return Headers(self._op, headers.ring, headers.loads, left) if left > 0 else None
