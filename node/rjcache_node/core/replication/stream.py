# cython: annotation_typing=False
"""A home's messages to one replica. This is compiled where there is a compiler.

One is under way at a time, and all that changes meanwhile shares the next. Each says what its keys
hold as it is sent, and not what was done to them. So a message that fails is simply made again, and
a replica that falls behind costs its home only keys.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from rjcache._core import leases
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.limits import BATCH_KEYS
from rjcache._core.routing.network import Failure
from rjcache._core.routing.plain_messages import Encoded, header
from rjcache._core.runtime import Clock
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.replication import wire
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
_BYTES_A_TICK = _BYTES_A_SECOND * TICK
_KEYS_A_MESSAGE = 2 * BATCH_KEYS
# The header makes C variables of these.
_REPLICATE, _TRUSTED_SHARE = pb.OP_REPLICATE, leases.TRUSTED_SHARE
_pack_head, _unpack_receipt = wire.HEAD.pack, wire.RECEIPT.unpack
# A named tuple's own constructor is interpreted, which is slow in a process that has just woken.
_new_request = partial(tuple.__new__, Encoded)


@dataclass(slots=True)
class Shared:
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


class Stream(Backlog):
    def __init__(self, shared: Shared, replica: Member) -> None:
        super().__init__(shared.unconfirmed)
        self._shared = shared
        self._state, self._post, self._packer = shared.state, shared.post, shared.packer
        self._now = shared.clock.now
        self.replica, self._max_value = replica, replica.max_value
        self._home = shared.state.me.incarnation
        # The ring that messages are addressed by, its epoch and nonce, and how they begin.
        self._ring: Any = None
        self._sent_epoch, self._nonce, self._header = 0, 0, b""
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
        # The sequence number of the message under way.
        self._awaited = 0
        # The last message had a receipt. If not, the next is a probe, which is empty.
        self._is_in_touch = self._is_probe = False
        self._ticks = self._failures = 0
        self.down_since = math.inf
        # What the message under way has from the front of each. They may be replaced meanwhile.
        self._prefixes_sent_from: list[bytes] = []
        self._filled_from: list[bytes] = []
        self._shipped: Shipment | None = None
        self._prefix_count = self._fill_count = self._shipped_until = 0
        # From the last receipt: when it came, what it said, and the epoch at which it was given.
        self._receipt_at, self._its_time = 0.0, -math.inf
        self._tenure, self.is_making_room = 0, False
        self.epoch = 0

    def wake(self) -> None:
        if not self._is_busy:
            self._post.soon(self._send)
            self._is_busy = True
            if self._is_in_touch and not self._failures:
                self._ticks = 0

    def delete_under(self, prefix: bytes) -> Shipment:
        self._unsent_prefixes.append(prefix)
        return self.add_prefix(prefix)

    def tick(self) -> None:
        if not self._state.has_confirmed_entries:
            return
        self._ticks += 1
        if self._is_busy or not self._is_in_touch:
            if self._ticks >= _PATIENCE:
                self._go_down("it does not answer")
            self.wake()
        elif self._ticks >= _HEARTBEAT or self.is_making_room or self._has_work():
            self.wake()

    def start_afresh(self, is_present: Callable[[bytes], bool]) -> None:
        """Forget which entries were removed, and have the replica drop them all instead."""
        if shipment := self.gathering:
            self.forget([key for key in shipment.keys if not is_present(key)], shipment)
            shipment.keys = list(filter(is_present, shipment.keys))
        self._unsent_prefixes, self.prefixes = [], {}
        self.delete_under(b"")
        self.size = 0
        self._shared.on_emptied(self)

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
        has_changes = self._sending is not None or self.gathering is not None
        return has_changes or len(self.to_fill) > 0 or len(self.to_warm) > 0

    def _send(self) -> None:
        # A home whose ring changed while it was fenced sends nothing until it serves. Otherwise:
        # 1. Its ring is replaced unknown to it, and its keys are rewritten.
        # 2. etcd is restored to the old ring, and the next ring makes a newcomer its replica.
        # 3. The newcomer, whose fence is open, answers reads with the old entries.
        if self._has_ended or not self._state.has_confirmed_entries:
            self._is_busy = False
            return
        try:
            self._send_next()
        except Exception as error:
            self._is_busy = self._is_in_touch = False
            self._failures, self._awaited = self._failures + 1, 0
            if not isinstance(error, MemoryError):
                raise
            log.warning("no memory for a message to the replica %s", self.replica.id)

    def _send_next(self) -> None:
        shared, now = self._shared, self._now()
        if self._ring is not self._state.ring:
            self._address_by(self._state.ring)
        self._packer.begin(self, self._max_value, now)
        self._is_probe = not self._is_in_touch
        if self._is_probe:
            # This takes it to the general path, which sees to a new connection.
            self._packer.changes()
        else:
            self._load()
        # The replica counts TTLs from this. If it counted from when the message came, however late:
        # 1. The home stores an entry for a second, and the message about it takes two.
        # 2. The replica answers a read with an entry that has expired.
        time = 0.0 if self._is_probe else self._its_time_at(now)
        self._awaited = shared.sequence = shared.sequence + 1
        head = _pack_head(self._nonce, self._home, self._awaited, time)
        message = self._packer.finish(self._header, head)
        shared.bytes_sent += len(message)
        self._ticks -= 0 if self._failures else int(len(message) / _BYTES_A_TICK)
        request = _new_request((_REPLICATE, _TIMEOUT + len(message) / _BYTES_A_SECOND, message))
        self._post.send(self.replica, request, partial(self._on_reply, self._awaited))

    def _its_time_at(self, now: float) -> float:
        """A time that has surely passed on the replica's clock."""
        return self._its_time + (now - self._receipt_at) * _TRUSTED_SHARE

    def _address_by(self, ring: Ring | None) -> None:
        assert ring is not None, "replicas are known only from a ring"
        self._header = header(_REPLICATE, self.replica.incarnation, ring.id, 0, _TIMEOUT)
        self._ring, self._sent_epoch, self._nonce = ring, ring.id.epoch, ring.id.nonce

    def _load(self) -> None:
        # Prefixes never wait their turn, since the entries below may have been written after them.
        self._prefixes_sent_from = self._unsent_prefixes
        self._prefix_count = len(self._unsent_prefixes)
        if self._unsent_prefixes:
            self._packer.changes().prefixes.extend(self._unsent_prefixes)
        if self._sending is None:
            self._sending, self._arrived, self.gathering = self.gathering, 0, None
        self._shipped = self._sending
        if self._sending is not None:
            keys = self._sending.keys
            stop = min(self._arrived + _KEYS_A_MESSAGE, len(keys))
            self._shipped_until = self._packer.add_changed(keys, self._arrived, stop, self._lacking)
        self._filled_from, self._fill_count = self.to_fill, 0
        if self.to_fill:
            stop = min(_KEYS_A_MESSAGE, len(self.to_fill))
            self._fill_count = self._packer.add_filled(self.to_fill, stop)
        if self.to_warm:
            self._packer.add_warmths(self.to_warm)
            self.to_warm = []

    def _on_reply(self, sequence: int, reply: pb.Reply | Failure | bytes) -> None:
        if sequence != self._awaited:
            return
        self._is_busy = False
        if self._has_ended:
            return
        if not isinstance(reply, bytes) and (isinstance(reply, Failure) or reply.status):
            self._take_failure(reply)
            return
        self._take_receipt(reply if isinstance(reply, bytes) else reply.values[0])
        if not self._is_probe:
            self._take_off(() if isinstance(reply, bytes) else reply.keys)
        # A probe does not show that a full message would get through.
        if not (self._is_probe and self._has_work()):
            self._note_success()
        if self._has_work():
            self.wake()

    def _take_receipt(self, receipt: bytes) -> None:
        (time, tenure, is_making_room), now = _unpack_receipt(receipt), self._now()
        # A receipt that was read late says less than the one before.
        self._its_time = max(time, self._its_time_at(now))
        self._receipt_at, self._is_in_touch = now, True
        if tenure != self._tenure:
            self._tenure = tenure
            self._shared.on_emptied(self)
        if self.epoch != self._sent_epoch or self.is_making_room != is_making_room:
            self.epoch, self.is_making_room = self._sent_epoch, is_making_room
            self._shared.on_news()

    def _take_off(self, lacking: Sequence[bytes]) -> None:
        if self._prefix_count:
            del self._prefixes_sent_from[: self._prefix_count]
        if self._fill_count:
            del self._filled_from[: self._fill_count]
            if not self.to_fill:
                self._shared.on_news()
        shipment, self._shipped = self._shipped, None
        if shipment is None or shipment is not self._sending:
            return
        if lacking:
            self._lacking.update(lacking)
            shipment.keys.extend(lacking)
        self._arrived = self._shipped_until
        if self._arrived == len(shipment.keys):
            self._sending = None
            self._lacking.clear()
            self.confirm(shipment)

    def _take_failure(self, reply: pb.Reply | Failure) -> None:
        self._is_in_touch = False
        self._failures += 1
        # That is usually a difference of rings, which lasts for milliseconds.
        is_put_off = not isinstance(reply, Failure) and reply.status == pb.STATUS_NOT_READY
        if self._failures == 1 or self._ring is not self._state.ring:
            self.wake()
        elif not is_put_off:
            self._go_down(reply.cause if isinstance(reply, Failure) else reply.error)

    def _note_success(self) -> None:
        self._ticks = self._failures = 0
        if self.is_down:
            log.info("the replica %s answers again", self.replica.id)
            self.is_down, self.down_since = False, math.inf
            self._shared.on_news()

    def _go_down(self, cause: str) -> None:
        if not self.is_down:
            log.warning("refusing writes whose replica is %s: %s", self.replica.id, cause)
            self.is_down, self.down_since = True, self._now()
            self._end_holds()
            self._shared.on_news()

    def _end_holds(self) -> None:
        for shipment in filter(None, (self._sending, self.gathering)):
            shipment.end_holds()
