"""Rule 5, the giving side: keeping the cells that this node lost until they have been fetched."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rjcache._core.ring import Ring
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.holdings import Holdings, parse_copy_key
from rjcache_node.core.standing import Standing
from rjcache_node.core.store.entries import POINTER
from rjcache_node.core.timing import time_left

# In lease TTLs: two for the slowest barrier, and one for a recipient to give up.
_PATIENCE = 3


@dataclass
class _Gift:
    last_asked: float
    # By cell: the epoch at which this node had got it.
    cells: dict[int, int] = field(default_factory=dict)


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
                    self._gifts.setdefault(recipient, _Gift(now)).cells[cell] = had[cell]
        self._end([gift for gift in self._gifts if gift[0] not in ring.by_incarnation])

    def give_up_on_silent(self, ring: Ring, now: float) -> None:
        longest = _PATIENCE * ring.lease_ttl
        if silent := [key for key, gift in self._gifts.items() if now - gift.last_asked > longest]:
            self._end(silent)

    def fetch(self, ring: Ring, request: pb.Request, key: bytes, now: float) -> pb.Result:
        since = self._cells_for(request, now).get(ring.cell(key))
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
        if cells := self._cells_for(request, now):
            found, reply.cursor = self._holdings.store.scan(request.cursor)
            reply.keys.extend(
                key for key, _ in found if ring.cell(key) in cells and not parse_copy_key(key)
            )

    def end(self, request: pb.Request) -> None:
        self._end([(request.recipient, request.since)])

    def _cells_for(self, request: pb.Request, now: float) -> dict[int, int]:
        gift = self._gifts.get((request.recipient, request.since))
        if gift is None:
            return {}
        gift.last_asked = now
        return gift.cells

    def _end(self, finished: Sequence[tuple[int, int]]) -> None:
        for key in finished:
            self._gifts.pop(key, None)
        self._holdings.given_since = {
            cell: since for gift in self._gifts.values() for cell, since in gift.cells.items()
        }
        if finished:
            self._holdings.purge_moved_keys()
