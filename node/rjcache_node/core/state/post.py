"""Sending a request with no task to wait for its reply. A task would cost more than the request."""

from collections.abc import Callable, Coroutine
from typing import Any, Protocol

from rjcache._core.cluster.ring import Member
from rjcache._core.routing.network import Failure, Network
from rjcache._core.routing.plain_messages import Encoded
from rjcache._errors import Unauthorized
from rjcache.v1 import node_pb2 as pb

OnReply = Callable[[pb.Reply | Failure], None]


class Post(Protocol):
    def soon(self, action: Callable[[], None], /) -> object:
        """Call it on the loop's next turn."""

    def send(self, member: Member, request: Encoded, on_reply: OnReply, /) -> None:
        """As `Network.call`. `on_reply` is called once, on a later turn.

        A reply that has nothing but a replica's receipt may come as the receipt's bytes.
        """


class PlainPost:
    """It starts a task all the same, and so works on any network."""

    def __init__(
        self, spawn: Callable[[Coroutine[Any, Any, None]], None], network: Network
    ) -> None:
        self._spawn = spawn
        self._network = network

    def soon(self, action: Callable[[], None]) -> None:
        async def act() -> None:
            action()

        self._spawn(act())

    def send(self, member: Member, request: Encoded, on_reply: OnReply) -> None:
        self._spawn(self._call(member, request, on_reply))

    async def _call(self, member: Member, request: Encoded, on_reply: OnReply) -> None:
        try:
            reply = await self._network.call(member, request)
        except Unauthorized as error:
            reply = Failure(str(error), maybe_applied=False)
        on_reply(reply)
