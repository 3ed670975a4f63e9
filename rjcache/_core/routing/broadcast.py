"""Requests that every member must answer for one ring: deleting by prefix, and listing keys.

Answers for different rings could miss a cell:

1. Member B answers.
2. A new ring moves a cell, with its entries, from member A to B.
3. A answers, and neither answer has covered that cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

from rjcache._core.cluster.buckets import BUCKET_BITS, BUCKETS, below
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.routing.delivery import Backoff, Sender
from rjcache._core.routing.network import check_valid
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb

# A step of a scan aims at so many keys in all.
_KEYS_A_STEP = 8192
# A step's width is the number of buckets that it asks for.
_FIRST_WIDTH = 64


class Page(NamedTuple):
    keys: Sequence[bytes]
    # Where to go on, or 0 at the end: a bucket in the low bits, and above it the next step's width.
    cursor: int


class Broadcast:
    def __init__(self, sender: Sender) -> None:
        self._sender = sender

    async def clear(self, namespace: bytes) -> None:
        await self._ask_everyone(pb.Request(op=pb.OP_CLEAR, namespace=namespace))

    async def delete_prefix(self, namespace: bytes, prefix: bytes) -> None:
        request = pb.Request(op=pb.OP_DELETE_PREFIX, namespace=namespace, prefix=prefix)
        await self._ask_everyone(request)

    async def list_keys(
        self, namespace: bytes, prefix: bytes, cursor: int, only: int | None = None
    ) -> Page:
        """One step of a scan, which starts at cursor 0. A page may be empty and not the last.

        `only` is the `Collection` that the keys must hold, or 0 for values.
        """
        width, start = divmod(cursor, BUCKETS)
        width = min(width or _FIRST_WIDTH, BUCKETS)
        until = min(start + width, BUCKETS)
        request = pb.Request(
            op=pb.OP_LIST, namespace=namespace, prefix=prefix, cursor=start, until=until
        )
        if only is not None:
            request.only = pb.Collection.ValueType(only)
        replies = await self._ask_everyone(request)
        reached = min(reply.cursor for reply in replies)
        keys: list[bytes] = []
        for reply in replies:
            if only and not reply.is_filtered:
                continue
            # What lies beyond the slowest member's place will be asked for again.
            keys += reply.keys[:] if reply.cursor == reached else below(reached, reply.keys[:])
        if reached == BUCKETS:
            return Page(keys, 0)
        if reached < until:
            width = reached - start or width
        else:
            width = min(width * _KEYS_A_STEP // max(len(keys), 1), 8 * width, BUCKETS) or 1
        return Page(keys, width << BUCKET_BITS | reached)

    async def _ask_everyone(self, request: pb.Request) -> list[pb.Reply]:
        clock, view, timeout = self._sender.clock, self._sender.view, self._sender.timeout
        deadline = clock.now() + timeout
        backoff = Backoff(clock, deadline, timeout)
        while True:
            ring = await view.connect(deadline)
            down = await self._find_down(ring, deadline)
            wait = max(deadline - clock.now(), 0.001)
            answers = await self._ask_once(ring, down, request, wait)
            if not isinstance(answers, str):
                return answers
            await view.refresh(ring, deadline)
            if (down and view.ring is ring) or not await backoff.try_again():
                if request.op == pb.OP_LIST:
                    raise Unavailable(f"{answers}; the scan is not complete")
                raise Unavailable(
                    f"{answers}; the keys may be only partly cleared", maybe_applied=True
                )

    async def _find_down(self, ring: Ring, deadline: float) -> dict[Member, str]:
        """The members that are not worth waiting for, each with the cause."""
        sender, down = self._sender, {}
        for member in ring.members if sender.view.suspects else ():
            cause = await sender.view.check_on(ring, member, deadline)
            if cause and sender.gives_up_on(member):
                down[member] = cause
        return down

    async def _ask_once(
        self, ring: Ring, down: dict[Member, str], body: pb.Request, wait: float
    ) -> list[pb.Reply] | str:
        """Every member's reply, or why one did not serve the request."""
        view, calls = self._sender.view, []
        # The others are still asked, since a partial clear leaves less that is out of date.
        asked = [member for member in ring.members if member not in down]
        for member in asked:
            calls.append((member, view.request(ring, member, body.op, wait)))
            calls[-1][1].MergeFrom(body)
        replies = await self._sender.network.call_all(calls)
        causes = [*down.values(), *map(view.learn, asked, replies)]
        for member, reply in zip(asked, replies, strict=True):
            check_valid(member, body.op, reply)
        served = [reply for reply in replies if isinstance(reply, pb.Reply)]
        return next(filter(None, causes), "") or served
