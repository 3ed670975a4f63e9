"""gRPC's requests that may carry values, read a few at a time.

grpcio does not tell a message's size until it has read it whole, and a read cannot be paused. So
each read needs one of a few places. Until then, flow control keeps the message with its sender.
"""

import asyncio
from collections.abc import Awaitable, Callable

from rjcache_node.servers.limits import FRAME_WITHIN
from rjcache_node.sharing.room import FREE, LARGE, Claim, Lane, Room

# Seconds for which a call may keep its place, so that a slow sender does not hold up the others.
# It gets as long again for each call that has overstayed, since they may share one slow network.
_STAY = 0.25
# While its write is under way, a value stands in the router's list and in the request to its home.
_COPIES = 2


class GrpcUploads:
    def __init__(self, room: Room, largest_message: int) -> None:
        self._lane = Lane(room)
        self._places = _Places(1 + room.size // largest_message)
        # Or a frozen client's calls would hold up everyone's, each in its turn.
        self._places_for_slow_peers = _Places(1)

    async def receive(self, read: Callable[[], Awaitable[object]], peer: str) -> bytes | None:
        """None if the caller sent no message, or took too long while others were slow too.

        A large message keeps its place, and counts against the room, until the present task ends.
        """
        places, claim, message = await self._take_place(peer), Claim(self._lane), None
        places.begin_stay(claim, peer)
        are_others_slow = self._places.overstaying or places.overstaying
        try:
            async with asyncio.timeout(FRAME_WITHIN if are_others_slow else None):
                received = await read()
            message = received if isinstance(received, bytes) else None
        except TimeoutError:
            pass
        finally:
            if (size := len(message or b"")) <= LARGE:
                places.leave(claim)
        if size > FREE and (call := asyncio.current_task()):
            claim.resize(size * _COPIES)
            call.add_done_callback(lambda _: places.leave(claim))
        return message

    async def _take_place(self, peer: str) -> "_Places":
        await self._places.take()
        # Only now, since it may have turned out to be slow while this call waited.
        if not (self._places.is_slow(peer) or self._places_for_slow_peers.is_slow(peer)):
            return self._places
        self._places.pass_on()
        await self._places_for_slow_peers.take()
        return self._places_for_slow_peers


class _Places:
    def __init__(self, count: int) -> None:
        self._free = count
        self._waiters: dict[asyncio.Future[None], None] = {}
        # By each call's claim: the timer that ends its stay, and after that, its peer.
        self._staying: dict[Claim, asyncio.TimerHandle] = {}
        self.overstaying: dict[Claim, str] = {}

    def is_slow(self, peer: str) -> bool:
        return peer in self.overstaying.values()

    async def take(self) -> None:
        if self._free:
            self._free -= 1
            return
        waiter = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = None
        try:
            await waiter
        except asyncio.CancelledError:
            self._waiters.pop(waiter, None)
            if not waiter.cancelled():
                self.pass_on()
            raise

    def pass_on(self) -> None:
        """To the newest waiter, so that a small call is not behind a whole herd of large ones."""
        while self._waiters:
            waiter, _ = self._waiters.popitem()
            if not waiter.cancelled():
                waiter.set_result(None)
                return
        self._free += 1

    def begin_stay(self, claim: Claim, peer: str) -> None:
        loop, stay = asyncio.get_running_loop(), _STAY * (1 + len(self.overstaying))
        self._staying[claim] = loop.call_later(stay, self._overstay, claim, peer)

    def leave(self, claim: Claim) -> None:
        claim.resize(0)
        self.overstaying.pop(claim, None)
        if timer := self._staying.pop(claim, None):
            timer.cancel()
            self.pass_on()

    def _overstay(self, claim: Claim, peer: str) -> None:
        del self._staying[claim]
        self.overstaying[claim] = peer
        self.pass_on()
