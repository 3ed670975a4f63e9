"""gRPC's replies, within the node's room.

grpcio keeps a reply until its caller has read it, and has no call that drops one. So a caller that
stalls is evicted by shutting its socket down, which grpcio takes for a hang-up.
"""

import asyncio
import contextlib
import ipaddress
import os
import socket
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import TypeVar
from urllib.parse import unquote

from rjcache._net.addresses import split_address
from rjcache_node.sharing.room import FREE, Claim, Lane, NoRoom, Room
from rjcache_node.sharing.turns import Turns

# Bytes a second. grpcio does not say how much of a reply has been read, so this much is assumed.
_SLOWEST_READER = 16 * 2**20
# Until a reply has been read, grpcio keeps both the bytes that it was given and a copy of its own.
_COPIES = 2
# grpcio starts one call in a turn of the event loop, and a reply over this size makes a turn long.
# So a pause follows it, in which the calls behind it can start: a second for each GiB.
_HUGE = 2**20
_PAUSE_A_BYTE = 1 / 2**30

_T = TypeVar("_T")
_Peer = tuple[ipaddress.IPv4Address | ipaddress.IPv6Address, int]


class GrpcReplies(Lane):
    def __init__(self, room: Room, turns: Turns, address: str) -> None:
        super().__init__(room)
        self._turns = turns
        self._port = split_address(address)[1]
        self._to_hang_up_on: set[_Peer] = set()
        self._hanging_up: asyncio.Task[None] | None = None
        self._pause_ends = 0.0

    async def read(self, attempt: Callable[[Claim], Awaitable[_T]], wanted: int = 0) -> _T:
        async def attempt_after_pause(claim: Claim) -> _T:
            while claim.size > _HUGE * _COPIES and (left := self._pause_ends - monotonic()) > 0:
                await asyncio.sleep(left)
            return await attempt(claim)

        return await super().read(attempt_after_pause, wanted)

    def take_room(self, claim: Claim, size: int) -> None:
        """For a reply of this size. Best before its value is copied, which `NoRoom` would waste."""
        if size > _HUGE and not claim.size and monotonic() < self._pause_ends:
            raise NoRoom(size * _COPIES)
        if size * _COPIES > self.room.largest_unclaimed:
            claim.take(size * _COPIES)

    def hold(self, claim: Claim, size: int, peer: Callable[[], str]) -> None:
        """Keep room for a reply of this size until its call has ended, unless it is small."""
        if (held := size * _COPIES) > FREE and (call := asyncio.current_task()):
            claim.resize(held)
            reader = _Reader(self, claim, peer())
            self.room.note_stall(reader, monotonic() + held / _SLOWEST_READER)
            call.add_done_callback(reader.finish)
        if size > _HUGE:
            self._pause_after(size)
            # Again, since grpcio has yet to make its copy.
            asyncio.get_running_loop().call_soon(self._pause_after, size)

    def hang_up_on(self, peer: str) -> None:
        """`peer` is as grpcio spells it, such as `ipv4:10.0.0.1:4000`."""
        self._to_hang_up_on.add(_peer(*split_address(unquote(peer.partition(":")[2]))))
        if self._hanging_up is None or self._hanging_up.done():
            self._hanging_up = asyncio.create_task(self._hang_up())

    def _pause_after(self, size: int) -> None:
        self._pause_ends = max(self._pause_ends, monotonic() + size * _PAUSE_A_BYTE)

    async def _hang_up(self) -> None:
        while peers := self._to_hang_up_on:
            self._to_hang_up_on = set()
            for descriptor in os.listdir("/dev/fd"):
                await self._turns.give_way()
                # Most are not connected sockets, and any may have been closed since.
                with contextlib.suppress(OSError):
                    self._shut_down_if_among(int(descriptor), peers)

    def _shut_down_if_among(self, descriptor: int, peers: set[_Peer]) -> None:
        # A duplicate, since grpcio's threads may close the socket and reuse its number meanwhile.
        with socket.fromfd(descriptor, socket.AF_INET6, socket.SOCK_STREAM) as connection:
            ours, theirs = connection.getsockname(), connection.getpeername()
            if isinstance(ours, tuple) and ours[1] == self._port and _peer(*theirs[:2]) in peers:
                connection.shutdown(socket.SHUT_RDWR)


class _Reader:
    def __init__(self, replies: GrpcReplies, claim: Claim, peer: str) -> None:
        self._replies = replies
        self._claim = claim
        self._peer = peer

    def evict(self) -> None:
        self._replies.hang_up_on(self._peer)

    def finish(self, _call: object) -> None:
        self._replies.room.note_stall(self, None)
        self._claim.resize(0)


def _peer(host: str, port: int) -> _Peer:
    address = ipaddress.ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address, port
