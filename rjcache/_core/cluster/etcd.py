"""What the daemons ask of etcd. `rjcache._net` and the simulation each provide it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol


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
