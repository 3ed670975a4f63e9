"""The near caches that a home knows: each one's lease, and the recalls that it has yet to hear."""

import itertools
import math
from collections.abc import Collection, Iterator

from rjcache._core.runtime import Runtime, Signal
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.lending.near_records import NearClient, Records

_MOST_CLIENTS = 4096
_CLIENT_BYTES = 1024
_QUEUED_OVERHEAD = 160
# A longer queue is cut down to one prefix, so that a reply stays small.
_LONGEST_QUEUE = 2**20
_LONGEST_PREFIX = 512
# Seconds since its lease ended: after the first it may lose its place, after the second it does.
_IDLE = 2.0
_GONE = 600.0


def common_prefix(keys: Collection[bytes]) -> bytes:
    first, last = min(keys), max(keys)
    same = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(first, last, strict=False))
    return bytes(byte for byte, _ in same)


class Recall:
    """Some keys' copies on their way back."""

    __slots__ = ("answered", "began", "keys", "position", "unanswered")

    def __init__(self, keys: list[bytes], position: int, now: float, answered: Signal) -> None:
        self.keys = keys
        self.position = position
        self.began = now
        # When each one's lease ended as this began. Every renewal since has carried this recall.
        self.unanswered: dict[NearClient, float] = {}
        # Notified at the last answer.
        self.answered = answered

    def is_over(self, now: float) -> bool:
        return all(until <= now for until in self.unanswered.values())

    def next_lapse(self, now: float) -> float:
        return min(until for until in self.unanswered.values() if now < until)


def tell_recalls(client: NearClient, reply: pb.Reply) -> None:
    if client.queued_bytes:
        reply.recalls.keys.extend(client.keys)
        reply.recalls.prefixes.extend(client.prefixes)
        reply.recalls.position = _last_position(client)


def _last_position(client: NearClient) -> int:
    return max([*client.keys.values(), *client.prefixes.values()])


class NearClients:
    def __init__(self, runtime: Runtime, records: Records, limit: int) -> None:
        """Half of `limit` is for the clients themselves, and half for their queues."""
        self._runtime = runtime
        self._records = records
        self._most = min(max(limit // 2 // _CLIENT_BYTES, 1), _MOST_CLIENTS)
        self._most_queued = limit // 2
        self._queued_bytes = 0
        # The fast path reads this very object.
        self.by_id: dict[int, NearClient] = {}
        # By the place of its bit. A place that is used again only brings needless recalls.
        self._places: list[NearClient | None] = []
        # The recalls that wait for each one's answer.
        self._awaited: dict[NearClient, dict[Recall, None]] = {}
        # One count for all, so that no acknowledgement from before a client was forgotten counts.
        self.positions = itertools.count(1)
        self.arrived = runtime.signal()
        self.takes_listens = True

    @property
    def used_bytes(self) -> int:
        return len(self.by_id) * _CLIENT_BYTES + self._queued_bytes

    def meet(self, client_id: int, heard: int, now: float) -> NearClient | None:
        """Takes its acknowledgement. None if it is new, and there is no room for it."""
        if (client := self.by_id.get(client_id)) is None:
            return self._admit(client_id, now)
        if client.queued_bytes:
            self._acknowledge(client, heard)
        return client

    def among(self, bits: int) -> Iterator[NearClient]:
        while bits:
            place = bits.bit_length() - 1
            bits ^= 1 << place
            if client := self._places[place]:
                yield client

    def bits_leased_after(self, then: float) -> int:
        return sum(client.bit for client in self.by_id.values() if client.until > then)

    def queue_key(self, client: NearClient, key: bytes, position: int) -> None:
        self._queue(client, client.keys, key, position)

    def queue_prefix(self, client: NearClient, prefix: bytes, position: int) -> None:
        self._queue(client, client.prefixes, prefix, position)

    def await_answer(self, client: NearClient, recall: Recall) -> None:
        recall.unanswered[client] = client.until
        self._awaited[client][recall] = None

    def stop_awaiting(self, recall: Recall) -> None:
        for client in recall.unanswered:
            del self._awaited[client][recall]
        recall.unanswered.clear()

    def forget(self, client_id: int) -> None:
        """Only for one that has no copy left, or no lease."""
        if client := self.by_id.pop(client_id, None):
            self._acknowledge(client, math.inf)
            del self._awaited[client]
            self._places[client.bit.bit_length() - 1] = None
            client.recalled.notify()

    def forget_gone(self, now: float) -> None:
        self._forget_lapsed_before(now - _GONE)

    def dismiss_listeners(self) -> None:
        self.takes_listens = False
        for client in self.by_id.values():
            client.recalled.notify()

    def _admit(self, client_id: int, now: float) -> NearClient | None:
        if len(self.by_id) == self._most:
            self._forget_lapsed_before(now - _IDLE)
        if len(self.by_id) == self._most:
            return None
        if len(self.by_id) == len(self._places):
            self._places.append(None)
            self._records.allow_for(len(self._places))
        place = self._places.index(None)
        client = NearClient(1 << place, now, self._runtime.signal())
        self.by_id[client_id] = self._places[place] = client
        self._awaited[client] = {}
        self._start_over(client)
        self.arrived.notify()
        return client

    def _start_over(self, client: NearClient) -> None:
        """It may have been here before, and have copies that are on no record."""
        self.queue_prefix(client, b"", next(self.positions))

    def _forget_lapsed_before(self, then: float) -> None:
        for client_id in [each for each, client in self.by_id.items() if client.until < then]:
            self.forget(client_id)

    def _queue(
        self, client: NearClient, queue: dict[bytes, int], name: bytes, position: int
    ) -> None:
        size = 0 if name in queue else len(name) + _QUEUED_OVERHEAD
        queue[name] = position
        client.queued_bytes += size
        self._queued_bytes += size
        client.recalled.notify()
        if client.queued_bytes > _LONGEST_QUEUE:
            self._cut_down(client)
        elif self._queued_bytes > self._most_queued:
            self._cut_down(max(self.by_id.values(), key=lambda each: each.queued_bytes))

    def _cut_down(self, client: NearClient) -> None:
        prefix = common_prefix([*client.keys, *client.prefixes])[:_LONGEST_PREFIX]
        self._replace_queue(client, {}, {prefix: _last_position(client)})

    def _acknowledge(self, client: NearClient, heard: float) -> None:
        keys, prefixes = (
            {name: position for name, position in queue.items() if position > heard}
            for queue in (client.keys, client.prefixes)
        )
        self._replace_queue(client, keys, prefixes)
        awaited = self._awaited[client]
        for recall in [each for each in awaited if each.position <= heard]:
            del awaited[recall], recall.unanswered[client]
            if not recall.unanswered:
                recall.answered.notify()

    def _replace_queue(
        self, client: NearClient, keys: dict[bytes, int], prefixes: dict[bytes, int]
    ) -> None:
        size = sum(len(name) + _QUEUED_OVERHEAD for name in (*keys, *prefixes))
        self._queued_bytes += size - client.queued_bytes
        client.keys, client.prefixes, client.queued_bytes = keys, prefixes, size
