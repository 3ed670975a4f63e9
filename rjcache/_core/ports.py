"""All that the decision code may ask of the world.

The daemons and `AsyncClient` fill these with asyncio. `Client` fills them with calls that block, so
its coroutines never suspend. The cluster simulation fills them with a virtual clock and network.
"""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, final

from google.protobuf.message import DecodeError

from rjcache._core.layout import Encoded
from rjcache._core.ring import Member
from rjcache.v1.node_pb2 import Reply, Request


class Clock(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never goes back or stands still."""

    async def sleep(self, seconds: float) -> None: ...

    def random_id(self) -> int:
        """64 random bits, not all zero."""


class Signal(Protocol):
    def notify(self) -> None:
        """Wake those who are waiting now."""

    async def wait(self, seconds: float) -> None:
        """Until the next `notify`, or for this long."""


class Runtime(Clock, Protocol):
    def spawn(self, work: Coroutine[Any, Any, None]) -> None: ...

    def signal(self) -> Signal: ...


@final
@dataclass(frozen=True, slots=True)
class Failure:
    """A request that got no reply."""

    cause: str
    # False only when the node is known not to have applied it.
    maybe_applied: bool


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


class EtcdError(Exception):
    """etcd did not answer. A write may have been applied all the same."""


class Record(NamedTuple):
    value: bytes
    revision: int
    lease: int


class Etcd(Protocol):
    async def grant(self, ttl: float) -> int: ...

    async def renew(self, lease: int) -> bool:
        """False if the lease is gone."""

    async def revoke(self, lease: int) -> None: ...

    async def read(self, *paths: str) -> dict[str, Record]:
        """One linearizable snapshot. A path that ends in a slash stands for all under it."""

    async def write(
        self, values: Mapping[str, bytes], *, expect: Mapping[str, int], lease: int = 0
    ) -> bool:
        """All or nothing, if each expected key is at that revision. Revision 0 is absent."""

    async def watch(self, prefix: str, on_change: Callable[[], None]) -> None:
        """Call back once watching, then after each change. Ends when the watch breaks."""
