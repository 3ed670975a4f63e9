"""Plain gets and puts in the usual case: a settled node, and a caller whose view is current.

Nothing is decided here. At the first sign of anything else, the request takes the general path.
"""

import math
from collections.abc import Callable, Sequence

from rjcache._core import layout
from rjcache._core.keys import is_well_formed
from rjcache._core.limits import ABSENT, BATCH_BYTES, MAX_BATCH_KEYS
from rjcache._core.placement import murmur3
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.holdings import Holdings
from rjcache_node.core.home import Home
from rjcache_node.core.lender import Lender
from rjcache_node.core.recipient import Recipient
from rjcache_node.core.standing import Standing
from rjcache_node.core.store.entries import HEADER, POINTER
from rjcache_node.core.validation import is_sound_value

_unpack_header, _pack_header, _HEADER_SIZE = HEADER.unpack_from, HEADER.pack, HEADER.size
_STORED = (layout.STORED, b"")


class ShortCuts:
    def __init__(
        self,
        now: Callable[[], float],
        standing: Standing,
        holdings: Holdings,
        home: Home,
        recipient: Recipient,
        lender: Lender,
    ) -> None:
        self._now = now
        self._standing = standing
        self._holdings = holdings
        self._store = holdings.store
        self._home = home
        self._versions = home.versions
        self._recipient = recipient
        self._lender = lender
        self.requests = 0

    def answer_encoded(self, message: bytes) -> tuple[bytes, bytes] | None:
        """For one key in the fixed layout: the reply, in two parts so that neither is copied."""
        standing = self._standing
        if message.startswith(standing.get_heading):
            key = layout.read_get(message, len(standing.get_heading))
            if key and (found := self._read((key,))):
                (value,), (encoding,) = found
                if len(value) <= layout.LONGEST_VALUE:
                    return layout.write_found(len(value), encoding), value
        elif message.startswith(standing.put_heading):
            put = layout.read_put(message, len(standing.put_heading))
            if put and self._write((put[0],), (put[1],), (put[2],), put[3]):
                return _STORED
        return None

    def get(self, request: pb.Request) -> pb.Reply | None:
        if self._is_current(request) and (found := self._read(request.keys[:])):
            return pb.Reply(id=request.id, values=found[0], encodings=bytes(found[1]))
        return None

    def put(self, request: pb.Request) -> pb.Reply | None:
        keys, values, encodings = request.keys[:], request.values[:], request.encodings
        ttl = request.ttl if request.HasField("ttl") else math.inf
        is_usual = self._is_current(request) and len(keys) == len(values) == len(encodings)
        if is_usual and self._write(keys, values, encodings, ttl):
            return pb.Reply(id=request.id, stored=True)
        return None

    def _read(self, keys: Sequence[bytes]) -> tuple[list[bytes], list[int]] | None:
        """Values and encodings, or None unless every answer is plain to see."""
        now = self._now()
        if not self._is_settled(now):
            return None
        if self._lender.is_alert and not self._lender.lets_pass(keys, are_reads=True):
            return None
        look_up, since_of = self._store.get, self._standing.since
        cells, uncleared = len(since_of), self._holdings.surely_uncleared
        values, encodings, size, misses = [], [], 0, 0
        for key in keys:
            since, packed = since_of[murmur3(key, 0) % cells], look_up(key)
            if packed is None:
                if not (since and is_well_formed(key)):
                    return None
                values.append(b"")
                encodings.append(ABSENT)
                misses += 1
                continue
            kind, epoch, generation, _, expires = _unpack_header(packed)
            if not 0 < since <= epoch or generation < uncleared or expires <= now:
                return None
            if kind == POINTER or size > BATCH_BYTES:
                return None
            values.append(packed[_HEADER_SIZE:])
            encodings.append(kind)
            size += len(packed)
        self.requests += len(keys)
        self._home.hits += len(keys) - misses
        self._home.misses += misses
        return values, encodings

    def _write(
        self, keys: Sequence[bytes], values: Sequence[bytes], encodings: Sequence[int], ttl: float
    ) -> bool:
        """All of the keys or none, so that the general path never repeats one."""
        now, standing, store = self._now(), self._standing, self._store
        if not (ttl > 0 and self._is_settled(now)):
            return False
        since_of, largest = standing.since, standing.me.max_value
        cells, key_bytes, value_bytes = len(since_of), 0, 0
        for index, key in enumerate(keys):
            value, encoding = values[index], encodings[index]
            if not (since_of[murmur3(key, 0) % cells] and is_well_formed(key)):
                return False
            if len(value) > largest or (encoding and not is_sound_value(value, encoding)):
                return False
            key_bytes += len(key)
            value_bytes += len(value)
        if not (standing.loads.crowded or store.has_room(len(keys), key_bytes, value_bytes)):
            return False
        if self._lender.is_alert and not self._lender.lets_pass(keys, are_reads=False):
            return False
        epoch, generation, expires = standing.epoch, self._holdings.generation, now + ttl
        for index, key in enumerate(keys):
            header = _pack_header(
                encodings[index], epoch, generation, next(self._versions), expires
            )
            store.put(key, header + values[index], now)
        if (fills := self._holdings.fills).by_key:
            for key in keys:
                fills.cancel(key)
        self.requests += len(keys)
        return True

    def _is_settled(self, now: float) -> bool:
        standing = self._standing
        return (
            now < standing.fence.open_until
            and standing.epoch == standing.open_through
            and not self._recipient.hand_offs
        )

    def _is_current(self, request: pb.Request) -> bool:
        standing = self._standing
        return (
            request.member == standing.me.incarnation
            and request.cluster == standing.cluster
            and request.epoch == standing.epoch
            and request.loads == standing.loads.version
            and 0 < len(request.keys) <= MAX_BATCH_KEYS
        )
