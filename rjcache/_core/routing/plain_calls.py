"""What plain gets and puts share. In the usual case each is one message to a healthy home.

The request is joined from bytes, behind a cached header. The reply is bare: it has only the values,
or `stored`. A node that has more to say answers in full, and a `Delivery` carries on from there.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

from rjcache._core.cluster.loads import LoadTable
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.limits import BATCH_BYTES, BATCH_KEYS
from rjcache._core.routing import plain_messages
from rjcache._core.routing.delivery import Sender
from rjcache._core.routing.replicas import wait_for_home
from rjcache._core.routing.requests import may_meet_doubt
from rjcache.v1 import node_pb2 as pb

# For each member, the indexes of its keys.
_Groups = dict[Member, list[int]]


class Headers(dict[Member, bytes]):
    """By member: how a request begins, for one operation, ring, load table and timeout."""

    __slots__ = ("_op", "loads", "ring", "timeout")

    def __init__(self, op: pb.Op.ValueType, ring: Ring, loads: LoadTable, timeout: float) -> None:
        self._op = op
        self.ring = ring
        self.loads = loads
        self.timeout = wait_for_home(op, ring, timeout)

    def __missing__(self, member: Member) -> bytes:
        header = plain_messages.header(
            self._op, member.incarnation, self.ring.id, self.loads.version, self.timeout
        )
        if may_meet_doubt(self._op, member, self.ring):
            header += plain_messages.TAKES_DOUBT
        self[member] = header
        return header


class PlainCalls:
    def __init__(self, sender: Sender, op: pb.Op.ValueType) -> None:
        self._sender = sender
        self._op = op
        self._view = sender.view
        self._timeout = sender.timeout
        self._headers: Headers | None = None

    def _current_headers(self) -> Headers | None:
        """The headers for the current ring, or None if the general path must fetch one first."""
        view, headers = self._view, self._headers
        if not view.stays_in_touch(self._sender.clock.now()):
            return None
        if headers is None or headers.ring is not view.ring or headers.loads is not view.loads:
            ring = view.ring
            headers = None if ring is None else Headers(self._op, ring, view.loads, self._timeout)
            self._headers = headers
        return headers


def take_out(groups: _Groups, incarnations: Collection[int]) -> list[int]:
    """Remove these members from `groups`, and return their keys' indexes for the general path."""
    homes = [home for home in groups if home.incarnation in incarnations] if incarnations else ()
    return [index for home in homes for index in groups.pop(home)]


def by_home(ring: Ring, keys: Sequence[bytes]) -> _Groups:
    groups: _Groups = defaultdict(list)
    for index, home in enumerate(ring.homes(keys)):
        groups[home].append(index)
    return groups


def all_fit(keys: Sequence[bytes], values: Sequence[bytes]) -> bool:
    """Whether they fit in one message, or are one key and cannot be split."""
    if len(keys) == 1:
        return True
    size = sum(map(len, keys)) + sum(map(len, values))
    return 0 < len(keys) <= BATCH_KEYS and size <= BATCH_BYTES
