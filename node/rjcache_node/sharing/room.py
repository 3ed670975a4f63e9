"""The one budget for what callers make a node hold: requests under way, and replies not yet read.

A caller that finds no room waits for it. Those that hold room and have stalled are then evicted, so
the limit is paid by whoever does not send or read.
"""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Protocol, TypeVar

from rjcache._core.routing.delivery import Budget, OverBudget
from rjcache._core.sizes import format_size
from rjcache_node.core.fast_path.interface import LARGE_READ
from rjcache_node.sharing.line import Line

# Bytes that a connection may always hold, with no claim.
FREE = 2**13
# A reply up to this size seldom waits, since a socket usually takes it at once.
LARGE = LARGE_READ
# Seconds for which a caller that holds room may stall while others wait.
PATIENCE = 1.0
# Seconds. Callers are evicted only once some lane has let no waiter in for this long.
_STUCK = 0.25
# Multiples of the room's size. Past `_OVERFULL`, any reply over `FREE` needs a claim, and a caller
# with an unread reply may stall for only `_STUCK`. Past `_SLACK`, any request over `FREE` waits for
# room. Past `_BURSTING`, callers with unread replies are evicted at once.
_OVERFULL, _SLACK, _BURSTING = 1.5, 2.0, 2.5
_SWEEP_INTERVAL = 0.1
_EVICTIONS_A_SWEEP = 512

_T = TypeVar("_T")


class NoRoom(Exception):
    """A read came to more than there is room for just now. It can wait, and be made again."""

    def __init__(self, size: int) -> None:
        self.size = size


class Caller(Protocol):
    def evict(self) -> None:
        """Close its connection, and give back what it holds."""


class Room:
    def __init__(self, size: int) -> None:
        self.size = size
        # Bytes in use, not counting each lane's one overdrawn claim.
        self.used = 0
        self.is_full = False
        # A reply up to this size needs no claim.
        self.largest_unclaimed = LARGE
        self.evictions = 0
        self.lanes: list[Lane] = []
        # The callers whose reads have no limit: so few that a read by each would fill half of it.
        self.whole_readers: set[Caller] = set()
        self.most_whole_readers = size // 2 // LARGE
        # The callers that the node is waiting on to send or read, and since when.
        self._stalled: dict[Caller, float] = {}
        # By caller, longest unread first: bytes of replies that were sent with no claim.
        self._unread: dict[Caller, int] = {}
        self._unread_size = 0
        self._is_admitting = False
        self._is_sweeping = False

    @property
    def held(self) -> int:
        return self.used + sum(lane.overdraft or 0 for lane in self.lanes)

    @property
    def waiting(self) -> int:
        return sum(len(lane.waiters) for lane in self.lanes)

    @property
    def has_slack(self) -> bool:
        """Whether small requests may still be read, beyond the room's size."""
        return self.used < _SLACK * self.size

    def fits(self, size: int) -> bool:
        return self.used + size <= self.size

    def charge(self, size: int) -> None:
        self.used += size
        self.is_full = self.used >= self.size
        self.largest_unclaimed = FREE if self.used > _OVERFULL * self.size else LARGE
        if size < 0:
            self.admit_soon()

    def note_stall(self, caller: Caller, since: float | None) -> None:
        """Note since when the node has waited on a caller, or None if it no longer does."""
        if since is None:
            self._stalled.pop(caller, None)
        else:
            self._stalled[caller] = since

    def note_unread(self, caller: Caller, size: int) -> None:
        """Charge for a caller's unread replies that have no claim.

        Those were sent without waiting for room, so as a last resort this evicts callers at once.
        """
        grown = size - self._unread.get(caller, 0)
        if size:
            self._unread[caller] = size
        else:
            self._unread.pop(caller, None)
        self._unread_size += grown
        self.charge(grown)
        while grown > 0 and self.used > _BURSTING * self.size and self._unread_size > self.size:
            if (longest_unread := next(iter(self._unread))) is caller and len(self._unread) == 1:
                break
            self._evict(longest_unread)

    def admit_soon(self) -> None:
        if not self._is_admitting and self.waiting:
            asyncio.get_running_loop().call_soon(self._admit)
            self._is_admitting = True

    def sweep_soon(self) -> None:
        if not self._is_sweeping:
            self._is_sweeping = True
            asyncio.get_running_loop().call_later(_SWEEP_INTERVAL, self._sweep)

    def _admit(self) -> None:
        self._is_admitting = False
        for lane in self.lanes:
            lane.admit()

    def _sweep(self) -> None:
        self._is_sweeping = False
        if self.waiting:
            self.sweep_soon()
        now = monotonic()
        if any(lane.waiters and now - lane.moved_at > _STUCK for lane in self.lanes):
            hurried = self._unread if self.used > _OVERFULL * self.size else {}
            overdue = (
                caller
                for caller, since in self._stalled.items()
                if now - since > (_STUCK if caller in hurried else PATIENCE)
            )
            for caller in list(itertools.islice(overdue, _EVICTIONS_A_SWEEP)):
                self._evict(caller)

    def _evict(self, caller: Caller) -> None:
        self.evictions += 1
        caller.evict()
        self.note_stall(caller, None)
        self.note_unread(caller, 0)


class Lane:
    """One listener's requests, or its replies. One claim in each may overdraw the room.

    Without that, half-read requests could fill the room and all wait for each other. A Redis
    command may also be waiting for another node's direct listener, or for room for its own reply,
    which is why they do not share one overdraft.
    """

    def __init__(self, room: Room, reserve: int = 0) -> None:
        self.room = room
        room.lanes.append(self)
        # Bytes that this lane's waiters may still take, however full the room is. Thousands of
        # small requests can fill the room, and their replies would then go out one at a time.
        self.reserve = reserve
        # The size of the claim that is overdrawn, if one is.
        self.overdraft: int | None = None
        self.waiters: Line[Claim, tuple[int, Callable[[], None]]] = Line()
        # When it last let a waiter in, or had none.
        self.moved_at = 0.0

    def admit(self) -> None:
        while self.waiters:
            claim = self.waiters.next_up()
            size, wake = self.waiters[claim]
            if not claim.grow(size, is_its_turn=True):
                return
            self.waiters.take_next()
            self.moved_at = monotonic()
            wake()

    async def read(self, attempt: Callable[["Claim"], Awaitable[_T]], wanted: int = 0) -> _T:
        """Run a read whose size is unknown. After `NoRoom`, wait for that much room and try again.

        `wanted` is the size, if a first try has already shown it.
        """
        while True:
            claim = Claim(self)
            if wanted:
                await claim.wait_for(wanted)
            try:
                return await attempt(claim)
            except NoRoom as lack:
                wanted = max(lack.size, 2 * wanted)


class Claim:
    """Room that is taken for as long as this object is kept."""

    __slots__ = ("is_overdrawn", "lane", "size")

    def __init__(self, lane: Lane) -> None:
        self.lane = lane
        self.size = 0
        self.is_overdrawn = False

    def __del__(self) -> None:
        # With no loop left to wake the waiters, the process is ending.
        with contextlib.suppress(RuntimeError):
            self.resize(0)

    def grow(self, size: int, *, is_its_turn: bool = False) -> bool:
        """Grow to `size` bytes in all. False, with nothing changed, if there is no room."""
        lane = self.lane
        is_reserved = is_its_turn and size <= lane.reserve
        has_room = is_reserved or lane.room.fits(size - self.size)
        if not (size <= self.size or self.is_overdrawn or has_room):
            if lane.overdraft is not None or (lane.waiters and not is_its_turn):
                return False
            lane.room.charge(-self.size)
            self.is_overdrawn = True
        self.resize(max(size, self.size))
        return True

    def take(self, size: int) -> None:
        """As `grow`, but raises `NoRoom`, which `Lane.read` catches to wait and try again."""
        if not self.grow(size):
            raise NoRoom(size)

    def resize(self, size: int) -> None:
        """Set the size whether or not there is room, for memory that is already in use."""
        before, self.size = self.size, size
        self.lane.reserve -= size - before
        if not self.is_overdrawn:
            self.lane.room.charge(size - before)
        elif size and not self.lane.room.fits(size):
            self.lane.overdraft = size
        else:
            self.end_overdraft()

    def end_overdraft(self) -> None:
        if self.is_overdrawn:
            self.is_overdrawn, self.lane.overdraft = False, None
            self.lane.room.charge(self.size)
            self.lane.room.admit_soon()

    def wait(self, size: int, wake: Callable[[], None]) -> None:
        """Join the lane's waiters. `wake` is called once the claim has grown to this size."""
        if not self.lane.waiters:
            self.lane.moved_at = monotonic()
        self.lane.waiters[self] = size, wake
        self.lane.room.admit_soon()
        self.lane.room.sweep_soon()

    def stop_waiting(self) -> None:
        if self.lane.waiters.pop(self, None):
            self.lane.room.admit_soon()

    async def wait_for(self, size: int) -> None:
        if not self.grow(size):
            admitted = asyncio.Event()
            self.wait(size, admitted.set)
            try:
                await admitted.wait()
            finally:
                self.stop_waiting()


class ClaimBudget(Budget):
    """Charges a claim for a reply that is gathered piece by piece, up to `most` bytes."""

    def __init__(self, claim: Claim, most: int) -> None:
        self._claim = claim
        self._most = most
        self.spent = 0

    @property
    def has_room(self) -> bool:
        """Whether room for a large reply has been taken already."""
        return self._claim.size > LARGE

    def spend(self, size: int) -> None:
        self.spent += size
        if self.spent > self._most:
            raise OverBudget(
                f"the reply is over the limit of {format_size(self._most)}: ask for less"
            )
        if self.spent > LARGE:
            self._claim.take(self.spent)
        elif self.spent > self._claim.size:
            self._claim.resize(self.spent)
