# cython: annotation_typing=False
"""Changes that a replica has yet to confirm, and answers that wait. Compiled if it can be.

An answer is worked out at once, and only its sending waits. If it did not wait:

1. The home applies a write, and a reader gets the new value.
2. The home dies before its replica has that value.
3. A later reader gets the old one from the replica.
"""

from collections.abc import Callable, Sequence

from rjcache_node.core.state.entries import COPY_MARK
from rjcache_node.core.store.choice import quickest_home_cell

# Bytes that a key or a prefix takes here besides its own.
_OVERHEAD = 128
# With more prefixes than this, a miss waits for them without looking at whether it is under one.
_PREFIXES_COMPARED = 16
# The header makes a C variable of this.
_COPY_MARK = COPY_MARK[0]


class Hold:
    """An answer that waits until each of its shipments is confirmed, or its replica is down."""

    def begin(self, shipments: list["Shipment | None"]) -> None:
        self.shipments = shipments
        self._awaited = 1
        for shipment in shipments:
            if shipment is None or shipment.is_confirmed or shipment.backlog.is_down:
                continue
            if not (shipment.holds and shipment.holds[-1] is self):
                shipment.holds.append(self)
                self._awaited += 1
        self.count_off()

    def count_off(self) -> None:
        self._awaited -= 1
        if not self._awaited:
            self.end()

    def doubts(self) -> list[int]:
        """The indexes of the shipments that are not confirmed."""
        found = []
        for at, shipment in enumerate(self.shipments):
            if shipment is not None and not shipment.is_confirmed:
                found.append(at)
        return found

    def end(self) -> None:
        raise NotImplementedError


class Shipment:
    """Changes that one replica will confirm together."""

    def __init__(self, backlog: "Backlog") -> None:
        self.backlog = backlog
        self.keys: list[bytes] = []
        self.holds: list[Hold] = []
        self.is_confirmed = False

    def end_holds(self) -> None:
        holds, self.holds = self.holds, []
        for hold in holds:
            hold.count_off()


class Backlog:
    """What one replica has yet to confirm. `Stream` sends it."""

    def __init__(self, unconfirmed: "Unconfirmed") -> None:
        self._by_key = unconfirmed.by_key
        self._unconfirmed = unconfirmed
        # The shipment that takes new changes. The one before it may be on its way.
        self.gathering: Shipment | None = None
        # The deleted prefixes, each with the shipment that confirms it.
        self.prefixes: dict[bytes, Shipment] = {}
        # About how many bytes it has gathered since it last had none.
        self.size = 0
        self.is_down = False

    def wake(self) -> None:
        """There is something to send."""
        raise NotImplementedError

    def add(self, key: bytes) -> None:
        shipment = self._open()
        if self._by_key.get(key) is not shipment:
            shipment.keys.append(key)
            self._by_key[key] = shipment
            self.size += len(key) + _OVERHEAD

    def add_prefix(self, prefix: bytes) -> Shipment:
        shipment = self._open()
        self._unconfirmed.clearing.add(self)
        self.prefixes[prefix] = shipment
        self.size += len(prefix) + _OVERHEAD
        return shipment

    def confirm(self, shipment: Shipment) -> None:
        self.forget(shipment.keys, shipment)
        if self.prefixes:
            self.prefixes = _without(self.prefixes, shipment)
            if not self.prefixes:
                self._unconfirmed.clearing.discard(self)
        shipment.is_confirmed = True
        shipment.end_holds()

    def forget(self, keys: list[bytes], shipment: Shipment) -> None:
        """Those of the keys that have not changed again since this shipment."""
        for key in keys:
            if self._by_key.get(key) is shipment:
                del self._by_key[key]

    def _open(self) -> Shipment:
        if self.gathering is None:
            self.gathering, self.size = Shipment(self), 0
            self.wake()
        return self.gathering


class Unconfirmed:
    def __init__(self, is_present: Callable[[bytes], bool]) -> None:
        self._is_present = is_present
        self._home_cell = quickest_home_cell()
        # Whether any cell has a replica. If not, nothing here need be asked.
        self.is_on = False
        # By cell: where its changes go.
        self.by_cell: list[Backlog | None] = [None]
        # By key: the shipment with its latest change.
        self.by_key: dict[bytes, Shipment] = {}
        # Those that have prefixes.
        self.clearing: set[Backlog] = set()
        # Of the fast path's replies that are being held.
        self.held_bytes = 0
        self.writes_in_doubt = 0

    def note(self, key: bytes) -> None:
        """The key's entry is being written or removed. This must not touch the store."""
        backlog = self.backlog_for(key)
        if backlog is not None and key[0] != _COPY_MARK:
            backlog.add(key)

    def backlog_for(self, key: bytes) -> Backlog | None:
        return self.by_cell[self.cell_of(key)]

    def cell_of(self, key: bytes) -> int:
        return self._home_cell(key, len(self.by_cell))

    def refuses_writes(self, cell: int) -> bool:
        backlog = self.by_cell[cell] if self.is_on else None
        return backlog is not None and backlog.is_down

    def is_empty(self) -> bool:
        return not (self.by_key or self.clearing)

    def awaited_by(self, key: bytes) -> Shipment | None:
        """What must be confirmed before the home says what the key holds now."""
        shipment = self.by_key.get(key)
        if not self.clearing:
            return shipment
        backlog = self.backlog_for(key)
        if backlog is None or not backlog.prefixes:
            return shipment
        deletion = _last_under(key, backlog.prefixes)
        if deletion is None or self._is_present(key):
            return shipment
        # There are only two shipments, and the one that is gathering is confirmed last.
        return shipment if shipment is not None and shipment is backlog.gathering else deletion

    def awaited_by_all(self, keys: Sequence[bytes]) -> list[Shipment | None]:
        return [self.awaited_by(key) for key in keys]


def _without(prefixes: dict[bytes, Shipment], shipment: Shipment) -> dict[bytes, Shipment]:
    return {prefix: other for prefix, other in prefixes.items() if other is not shipment}


def _last_under(key: bytes, prefixes: dict[bytes, Shipment]) -> Shipment | None:
    found = None
    for prefix, shipment in prefixes.items():
        if len(prefixes) > _PREFIXES_COMPARED or key.startswith(prefix):
            found = shipment
            if shipment is shipment.backlog.gathering:
                break
    return found
