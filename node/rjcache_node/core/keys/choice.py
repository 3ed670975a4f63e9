"""The fast path exists only for the packed store."""

from collections.abc import Callable, Iterator
from typing import Protocol

from rjcache._core.stores import StoreKind
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.state.entries import Holdings
from rjcache_node.core.state.node_state import Standing


class FastPath(Protocol):
    requests: int
    hits: int
    misses: int

    def answer(self, message: bytes) -> bytes | None: ...


class NoFastPath:
    """Leaves every request to the general path."""

    requests = hits = misses = 0

    def answer(self, message: bytes) -> None:
        return None


def new_fast_path(
    now: Callable[[], float],
    standing: Standing,
    holdings: Holdings,
    recipient: Recipient,
    lender: Lender,
    versions: Iterator[int],
) -> FastPath:
    if holdings.store.name != StoreKind.PACKED:
        return NoFastPath()
    from rjcache_node.core.keys import fast_path

    return fast_path.FastPath(now, standing, holdings, recipient, lender, versions)
