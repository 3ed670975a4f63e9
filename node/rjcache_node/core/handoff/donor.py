"""Rule 5, the giving side: keeping the cells that this node lost until they have been fetched."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rjcache._core.cluster.placement import first_jumps
from rjcache._core.cluster.ring import Ring
from rjcache._core.limits import BATCH_BYTES
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.state.entries import Holdings, is_copy_key
from rjcache_node.core.state.node_state import Standing
from rjcache_node.core.state.timing import time_left
from rjcache_node.core.store.entry import POINTER
from rjcache_node.core.store.store import LAST_EPOCH, Cutoff

# In lease TTLs: two for the slowest barrier, and one for a recipient to give up.
_PATIENCE = 3


@dataclass
class _Gift:
    last_asked: float
    # By cell: the epoch at which this node had got it.
    cells: dict[int, int] = field(default_factory=dict)
    # Picks the entries in those cells.
    cutoff: Cutoff | None = None


class Donor:
    def __init__(self, standing: Standing, holdings: Holdings) -> None:
        self._standing = standing
        self._holdings = holdings
        # By the recipient's incarnation and the epoch at which it gained the cells.
        self._gifts: dict[tuple[int, int], _Gift] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._gifts)

    def follow(self, ring: Ring, had: Sequence[int] | None, now: float) -> None:
        """`had` is this node's `since` in the ring before, or None if it has kept nothing."""
        if had is None:
            self._gifts.clear()
        else:
            me = self._standing.in_ring
            for cell, donor in enumerate(ring.donors):
                if donor is me:
                    recipient = (ring.owners[cell].incarnation, ring.id.epoch)
                    if recipient not in self._gifts:
                        self._gifts[recipient] = _Gift(now)
                    self._gifts[recipient].cells[cell] = had[cell]
        self._end([gift for gift in self._gifts if gift[0] not in ring.by_incarnation])

    def give_up_on_silent(self, ring: Ring, now: float) -> None:
        longest = _PATIENCE * ring.lease_ttl
        if silent := [key for key, gift in self._gifts.items() if now - gift.last_asked > longest]:
            self._end(silent)

    def fetch(self, ring: Ring, request: pb.Request, key: bytes, now: float) -> pb.Result:
        gift = self._gift_for(request, now)
        since = gift.cells.get(ring.cell(key)) if gift else None
        entry = self._holdings.find(key, since, now) if since else None
        if entry is None:
            return pb.Result(outcome=pb.OUTCOME_MISS)
        result = pb.Result(version=entry.version, ttl=time_left(entry.expires, now))
        if entry.kind == POINTER:
            result.holder, result.token = entry.pointer
        else:
            result.value, result.encoding = entry.payload, entry.encoding
        return result

    def scan(self, ring: Ring, request: pb.Request, reply: pb.Reply, now: float) -> None:
        """The next keys. If asked, as many as fit go with their values, which spares a fetch."""
        if (gift := self._gift_for(request, now)) is None:
            return
        if gift.cutoff is None:
            gift.cutoff = Cutoff([LAST_EPOCH * (cell in gift.cells) for cell in range(ring.cells)])
        found, reply.cursor = self._holdings.store.scan(request.cursor, gift.cutoff)
        cells, find = first_jumps([stamp[0] for stamp in found], ring.cells), self._holdings.find
        room, listed, sent = BATCH_BYTES if request.with_values else -1, [], {}
        for (key, _, _, size), cell in zip(found, cells, strict=True):
            if is_copy_key(key):
                continue
            if size > room:
                listed.append(key)
            elif entry := find(key, gift.cells[cell], now):
                if entry.kind == POINTER:
                    listed.append(key)
                else:
                    sent[key] = entry
                    room -= size
        reply.keys.extend(listed)
        if sent:
            kinds, _, _, versions, expiries, values = zip(*sent.values(), strict=True)
            reply.entries.keys.extend(sent)
            reply.entries.values.extend(values)
            reply.entries.encodings = bytes(kinds)
            reply.entries.versions.extend(versions)
            reply.entries.ttls.extend([expires - now for expires in expiries])

    def end(self, request: pb.Request) -> None:
        self._end([(request.recipient, request.since)])

    def _gift_for(self, request: pb.Request, now: float) -> _Gift | None:
        if gift := self._gifts.get((request.recipient, request.since)):
            gift.last_asked = now
        return gift

    def _end(self, finished: Sequence[tuple[int, int]]) -> None:
        for key in finished:
            self._gifts.pop(key, None)
        self._holdings.given_since = {
            cell: since for gift in self._gifts.values() for cell, since in gift.cells.items()
        }
        if finished:
            self._holdings.purge_moved_keys()
