"""A node's limits, checked together at start."""

import math
from dataclasses import dataclass

from rjcache._core.limits import DEFAULT_MAX_VALUE
from rjcache._core.sizes import check_max_value, format_size
from rjcache._core.stores import StoreKind

# Bytes set aside for the process itself, besides its entries.
_PROCESS = 100 * 2**20
_LEAST_MEMORY = 32 * 2**10
# A store takes about so many bytes more than it counts, whatever its size. That is set aside for a
# second one, but no more than this share of the memory.
_STORE_SLACK, _MOST_SLACK = 6 * 2**20, 1 / 12


@dataclass(frozen=True)
class Limits:
    max_memory: int
    max_items: int | None = None
    max_value: int = DEFAULT_MAX_VALUE
    store: StoreKind = StoreKind.AUTO

    def __post_init__(self) -> None:
        if not _LEAST_MEMORY <= self.max_memory < 2**63:
            raise ValueError(f"--max-memory must be at least {format_size(_LEAST_MEMORY)}")
        if self.max_items is not None and not 1 <= self.max_items < 2**63:
            raise ValueError("--max-items must be at least 1")
        check_max_value(self.max_value)

    @property
    def memory_for_two_stores(self) -> int:
        """With replicas: for its own entries together with those that it keeps for others."""
        return self.max_memory - min(_STORE_SLACK, int(self.max_memory * _MOST_SLACK))

    @property
    def largest_value(self) -> int:
        """A value has to fit in memory together with the longest key."""
        return min(self.max_value, self.max_memory - _LEAST_MEMORY // 2)


def memory_within(container_limit: int) -> int:
    """A `max_memory` that leaves room for the process itself, its buffers and fragmentation."""
    if container_limit < _PROCESS + 2**20:
        raise ValueError(f"--memory-limit must be more than {format_size(_PROCESS + 2**20)}")
    return _room_in(container_limit)


def memory_warning(max_memory: int, container_limit: int | None) -> str:
    if container_limit is None or max_memory <= _room_in(container_limit):
        return ""
    return (
        f"--max-memory {format_size(max_memory)} is too much for --memory-limit "
        f"{format_size(container_limit)}, and the node may be killed when it fills: "
        "leave --max-memory out, and it will follow from the limit"
    )


def _room_in(container_limit: int) -> int:
    return (container_limit - _PROCESS) * 2 // 3


def check_seconds(option: str, seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{option} must be a number of seconds, not {seconds}")
    return seconds
