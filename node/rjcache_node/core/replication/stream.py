"""A home's messages to one replica.

One is under way at a time, and all that changes meanwhile shares the next. Each says what its keys
hold as it is sent, and not what was done to them. So a message that fails is simply made again, and
a replica that falls behind costs its home only keys.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from rjcache._core.cluster.ring import Member
from rjcache._core.leases import trusted_until
from rjcache._core.limits import BATCH_KEYS
from rjcache._core.routing.network import Failure
from rjcache._core.routing.plain_messages import Encoded
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.replication.packing import Packer
from rjcache_node.core.replication.unconfirmed import Backlog, Shipment, Unconfirmed
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.post import Post

log = logging.getLogger("rjcache.node")

# Seconds. Silence is counted in ticks, so that a pause of the home's own does not count.
TICK = 0.1
# Ticks with no receipt after which a replica is down, and between messages when nothing changes.
_PATIENCE, _HEARTBEAT = 5, 10
# Seconds after which a message is given up.
_TIMEOUT = 1.0
# A large message gets more time: a second for so many bytes.
_BYTES_A_SECOND = 16 * 2**20
_KEYS_A_MESSAGE = 2 * BATCH_KEYS


@dataclass
class Link:
    """What all of a home's streams share."""

    clock: Clock
    state: NodeState
    post: Post
    unconfirmed: Unconfirmed
    packer: Packer
    # A stream has gone down or come back, or may take more entries.
    on_news: Callable[[], None]
    # A stream's replica has lost what it had, or has been told to drop it.
    on_emptied: Callable[["Stream"], None]
    sequence: int = 0
    bytes_sent: int = 0


class _Cargo(NamedTuple):
    """How many a message has from the front of each list. The stream may have others by its end."""

    prefixes: tuple[list[bytes], int]
    filled: tuple[list[bytes], int]
    changed: tuple[Shipment | None, int]


class Stream(Backlog):
    def __init__(self, link: Link, replica: Member) -> None:
        super().__init__(link.unconfirmed)
        self._link = link
        self.replica = replica
        self._unsent_prefixes: list[bytes] = []
        # The shipment that is on its way, and how many of its keys have arrived.
        self._sending: Shipment | None = None
        self._arrived = 0
        # Large collections that the replica cannot patch.
        self._lacking: set[bytes] = set()
        # Keys that have not changed: whose entries the replica needs, and whose warmth.
        self.to_fill: list[bytes] = []
        self.to_warm: list[bytes] = []
        self._is_busy = self._has_ended = False
        # The last message had a receipt. If not, the next is an empty one.
        self._is_in_touch = False
        self._ticks = self._failures = 0
        self.down_since = math.inf
        # The last receipt, when it came, and the epoch at which it was given.
        self.receipt = pb.Receipt()
        self._receipt_at = 0.0
        self.epoch = 0
        # It may have entries that this home has since dropped.
        self.delete_under(b"")

    def wake(self) -> None:
        if not self._is_busy:
            self._link.post.soon(self._send)
            self._is_busy = True
            if self._is_in_touch and not self._failures:
                self._ticks = 0

    def delete_under(self, prefix: bytes) -> Shipment:
        self._unsent_prefixes.append(prefix)
        return self.add_prefix(prefix)

    def tick(self) -> None:
        self._ticks += 1
        if self._is_busy or not self._is_in_touch:
            if self._ticks >= _PATIENCE:
                self._go_down("it does not answer")
            self.wake()
        elif self._ticks >= _HEARTBEAT or self.receipt.is_making_room or self._has_work():
            self.wake()

    def start_afresh(self, is_present: Callable[[bytes], bool]) -> None:
        """Forget which entries were removed, and have the replica drop them all instead."""
        if shipment := self.gathering:
            self.forget([key for key in shipment.keys if not is_present(key)], shipment)
            shipment.keys = list(filter(is_present, shipment.keys))
        self._unsent_prefixes, self.prefixes = [], {}
        self.delete_under(b"")
        self.size = 0
        self._link.on_emptied(self)

    def release(self) -> None:
        """The replica has no cell of this home's any more, so it can contradict nothing."""
        shipments = self._sending, self.gathering
        self._sending = self.gathering = None
        self._unsent_prefixes, self.to_fill, self.to_warm = [], [], []
        self._lacking.clear()
        for shipment in filter(None, shipments):
            self.confirm(shipment)

    def end(self) -> None:
        """It sends no more, and what still waits for it is in doubt."""
        self._has_ended = self.is_down = True
        self._end_holds()

    def _has_work(self) -> bool:
        return bool(self._sending or self.gathering or self.to_fill or self.to_warm)

    def _send(self) -> None:
        if self._has_ended:
            return
        try:
            self._send_next()
        except MemoryError:
            self._is_busy = self._is_in_touch = False
            self._failures += 1
            log.warning("no memory for a message to the replica %s", self.replica.id)

    def _send_next(self) -> None:
        link, state = self._link, self._link.state
        assert state.ring is not None, "replicas are known only from a ring"
        cluster, epoch, nonce = state.ring.id
        request = pb.Request(
            op=pb.OP_REPLICATE,
            member=self.replica.incarnation,
            cluster=cluster,
            epoch=epoch,
            nonce=nonce,
            timeout=_TIMEOUT,
        )
        link.sequence += 1
        changes = request.changes
        changes.home, changes.sequence = state.me.incarnation, link.sequence
        cargo = self._load(changes) if self._is_in_touch else None
        message = request.SerializeToString()
        link.bytes_sent += len(message)
        extra = len(message) / _BYTES_A_SECOND
        self._ticks -= 0 if self._failures else int(extra / TICK)
        on_reply = partial(self._on_reply, epoch, cargo)
        link.post.send(self.replica, Encoded(pb.OP_REPLICATE, _TIMEOUT + extra, message), on_reply)

    def _load(self, changes: pb.Changes) -> _Cargo:
        packer, now = self._link.packer, self._link.clock.now()
        # The replica counts TTLs from this. If it counted from when the message came, however late:
        # 1. The home stores an entry for a second, and the message about it takes two.
        # 2. The replica answers a read with an entry that has expired.
        changes.time = trusted_until(self.receipt.time, now - self._receipt_at)
        # Prefixes never wait their turn, since the entries below may have been written after them.
        prefixes, changed, filled = self._unsent_prefixes, 0, 0
        if prefixes:
            changes.prefixes.extend(prefixes)
        if self._sending is None:
            self._sending, self._arrived, self.gathering = self.gathering, 0, None
        if self._sending is not None:
            keys = self._sending.keys[self._arrived : self._arrived + _KEYS_A_MESSAGE]
            changed = packer.pack_changed(changes, keys, self, self._lacking, now)
        if self.to_fill:
            filled = packer.pack_filled(changes, self.to_fill[:_KEYS_A_MESSAGE], self, now)
        if self.to_warm:
            packer.pack_warmths(changes, self.to_warm)
            self.to_warm = []
        return _Cargo((prefixes, len(prefixes)), (self.to_fill, filled), (self._sending, changed))

    def _on_reply(self, epoch: int, cargo: _Cargo | None, reply: pb.Reply | Failure) -> None:
        self._is_busy = False
        if self._has_ended:
            return
        if isinstance(reply, Failure) or reply.status != pb.STATUS_OK:
            self._take_failure(epoch, reply)
            return
        self._take_receipt(epoch, reply.receipt)
        if cargo is not None:
            self._take_off(cargo, reply.receipt)
        has_work = self._has_work()
        # An empty message does not show that a full one would get through.
        if cargo is not None or not has_work:
            self._note_success()
        if has_work:
            self.wake()

    def _take_receipt(self, epoch: int, receipt: pb.Receipt) -> None:
        link, last = self._link, self.receipt
        self.receipt, self._receipt_at, self._is_in_touch = receipt, link.clock.now(), True
        if receipt.tenure != last.tenure:
            link.on_emptied(self)
        if epoch != self.epoch or receipt.is_making_room != last.is_making_room:
            self.epoch = epoch
            link.on_news()

    def _take_off(self, cargo: _Cargo, receipt: pb.Receipt) -> None:
        for sent, count in (cargo.prefixes, cargo.filled):
            del sent[:count]
        if cargo.filled[1] and not self.to_fill:
            self._link.on_news()
        shipment, count = cargo.changed
        if shipment is None or shipment is not self._sending:
            return
        if lacking := receipt.lacking:
            self._lacking.update(lacking)
            shipment.keys.extend(lacking)
        self._arrived += count
        if self._arrived == len(shipment.keys):
            self._sending = None
            self._lacking.clear()
            self.confirm(shipment)

    def _take_failure(self, epoch: int, reply: pb.Reply | Failure) -> None:
        self._is_in_touch = False
        self._failures += 1
        # That is usually a difference of rings, which lasts for milliseconds.
        is_put_off = not isinstance(reply, Failure) and reply.status == pb.STATUS_NOT_READY
        if self._failures == 1 or epoch != self._link.state.epoch:
            self.wake()
        elif not is_put_off:
            self._go_down(reply.cause if isinstance(reply, Failure) else reply.error)

    def _note_success(self) -> None:
        self._ticks = self._failures = 0
        if self.is_down:
            log.info("the replica %s answers again", self.replica.id)
            self.is_down, self.down_since = False, math.inf
            self._link.on_news()

    def _go_down(self, cause: str) -> None:
        if not self.is_down:
            log.warning("refusing writes whose replica is %s: %s", self.replica.id, cause)
            self.is_down, self.down_since = True, self._link.clock.now()
            self._end_holds()
            self._link.on_news()

    def _end_holds(self) -> None:
        for shipment in filter(None, (self._sending, self.gathering)):
            shipment.end_holds()
