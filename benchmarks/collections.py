"""Hashes, sets, sorted sets and lists. `--only GROUP` measures one group."""

from collections.abc import Iterator

from benchmarks import (
    collection_growth,
    collection_memory,
    collection_pauses,
    collection_size,
    collection_speed,
)
from benchmarks.figures import Effort, Figure

GROUPS = {
    "speed": collection_speed.measure,
    "size": collection_size.measure,
    "memory": collection_memory.measure,
    "growth": collection_growth.measure,
    "pauses": collection_pauses.measure,
}


def measure(effort: Effort) -> Iterator[Figure]:
    for group in GROUPS.values():
        yield from group(effort)
