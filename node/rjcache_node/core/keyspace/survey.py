"""What `rjcache top` shows of one node. All of the work is done while the request is open."""

import heapq
from collections import Counter

from rjcache._core.cluster.buckets import BUCKETS
from rjcache._core.keys import prefix_of
from rjcache._core.limits import LONGEST_SURVEY
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.state.calls import Call, Handlers, Response
from rjcache_node.core.state.entries import Entries, is_copy_key, parse_copy_key
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.entry import POINTER, collection_in
from rjcache_node.core.store.store import Stamp, under

_ROWS = 100
_MOST_NAMESPACES = 10_000
_MOST_AT_ONCE = 4
# Seconds between the steps of a walk over the store.
_REST = 0.001

# A value's or a collection's size, its key, and its entry's kind.
_Seen = tuple[int, bytes, int]


class _Census:
    def __init__(self) -> None:
        self.largest: list[_Seen] = []
        self.items: Counter[bytes] = Counter()
        self.bytes: Counter[bytes] = Counter()

    def add(self, values: list[_Seen]) -> None:
        self.largest = heapq.nlargest(_ROWS, self.largest + values)
        for size, key, _ in values:
            namespace = prefix_of(key)
            self.items[namespace] += 1
            self.bytes[namespace] += size + len(key) - len(namespace)


class Survey:
    def __init__(self, clock: Clock, state: NodeState, entries: Entries, lender: Lender) -> None:
        self._clock = clock
        self._state = state
        self._entries = entries
        self._lender = lender
        self._under_way = 0
        self.handlers: Handlers = {pb.OP_SURVEY: self._admit}

    def _admit(self, call: Call) -> Response:
        if not 0 < call.request.ttl <= LONGEST_SURVEY:
            return call.refuse(pb.STATUS_INVALID, f"a survey lasts up to {LONGEST_SURVEY:g} s")
        return self._survey(call, call.request.ttl)

    async def _survey(self, call: Call, seconds: float) -> pb.Reply:
        if self._under_way == _MOST_AT_ONCE:
            return call.refuse(pb.STATUS_NOT_READY, "too many others are looking")
        self._under_way += 1
        try:
            with self._lender.watched() as sketch:
                census, reached = await self._walk(call.now + seconds)
                await self._clock.sleep(max(call.now + seconds - self._clock.now(), 0))
        finally:
            self._under_way -= 1
        reply = call.answer()
        survey = reply.survey
        survey.share_examined = reached / BUCKETS
        rates = sketch.age(max(self._clock.now() - call.now, seconds), 0)
        for key in heapq.nlargest(_ROWS, rates, lambda key: rates[key].reads + rates[key].writes):
            survey.hottest.add(key=key, reads=rates[key].reads, writes=rates[key].writes)
        for size, key, kind in census.largest:
            survey.largest.add(key=key, size=size, collection=collection_in(kind))
        for namespace, size in census.bytes.most_common(10 * _ROWS):
            survey.namespaces.add(name=namespace[1:], items=census.items[namespace], bytes=size)
        return reply

    async def _walk(self, ends: float) -> tuple[_Census, int]:
        """Count the store's values until `ends`. Also returns the bucket that it reached.

        Buckets come from a hash of the key, so a walk that stops early is a fair sample.
        """
        census, cursor = _Census(), 0
        while True:
            now = self._clock.now()
            found, cursor = self._entries.store.scan(cursor, under(b"", now))
            census.add([value for stamp in found if (value := self._value_in(stamp))])
            if not cursor or now >= ends or len(census.items) > _MOST_NAMESPACES:
                return census, cursor or BUCKETS
            await self._clock.sleep(_REST)

    def _value_in(self, stamp: Stamp) -> _Seen | None:
        """None for an entry that no longer counts, and for a pointer."""
        stored, epoch, generation, size, kind = stamp
        if is_copy_key(stored):
            counts = self._entries.counts(stored, epoch, generation, 0)
            return (size, parse_copy_key(stored)[0], kind) if counts else None
        since = self._state.since_of(stored)
        if not (since and self._entries.counts(stored, epoch, generation, since)):
            return None
        return None if kind == POINTER else (size, stored, kind)
