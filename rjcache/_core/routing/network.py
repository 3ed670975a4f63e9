"""What routers and nodes ask of the network. `rjcache._net` and the simulation each provide it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, final

from google.protobuf.message import DecodeError

from rjcache._core.cluster.ring import Member
from rjcache._core.operations import OPERATIONS
from rjcache._core.routing.plain_messages import Encoded
from rjcache._errors import CacheError
from rjcache.v1.node_pb2 import STATUS_INVALID, Reply, Request


@final
@dataclass(frozen=True, slots=True)
class Failure:
    """A request that got no reply."""

    cause: str
    # False only when the node is known not to have applied it.
    maybe_applied: bool
    # The node was answering other requests meanwhile, so it is busy and not down.
    is_busy: bool = False


Sendable = Request | Encoded


class Network(Protocol):
    async def call(self, member: Member, request: Sendable) -> Reply | Failure:
        """One request, waiting at most `request.timeout`. Raises only `Unauthorized`."""

    async def call_all(self, calls: Sequence[tuple[Member, Sendable]]) -> list[Reply | Failure]:
        """As `call`, to several members at once."""


def parse_reply(encoded: bytes | memoryview | Failure) -> Reply | Failure:
    if isinstance(encoded, Failure):
        return encoded
    try:
        return Reply.FromString(encoded)  # type: ignore[arg-type]
    except DecodeError:
        return Failure("its answer is not in the direct protocol", maybe_applied=True)


class NodeTooOld(CacheError):
    """A node does not have the operation."""


def check_valid(member: Member, op: int, reply: Reply | Failure) -> None:
    """Raises if the node found the request invalid, since no retry can help.

    A member's `features` only explain a refusal. They are not checked before sending, since a ring
    written by an older leader lacks them.
    """
    if isinstance(reply, Failure) or reply.status != STATUS_INVALID:
        return
    refusal = CacheError(f"node {member.id}: {reply.error}")
    if lacks(member, op, reply):
        raise NodeTooOld(too_old(member)) from refusal
    raise refusal


def lacks(member: Member, op: int, reply: Reply) -> bool:
    """Whether the reply is that of a member that does not have the operation."""
    feature = OPERATIONS[op].needs
    return reply.status == STATUS_INVALID and feature is not None and feature not in member.features


def too_old(member: Member) -> str:
    return f"node {member.id} runs a release that lacks this call: upgrade it"
