"""Four nodes with replicas: what they cost, and what they save. `--only GROUP` measures one."""

from collections.abc import Iterator

from benchmarks import (
    replica_failover,
    replica_memory,
    replica_outage,
    replica_patches,
    replica_recovery,
    replica_speed,
)
from benchmarks.figures import Effort, Figure

GROUPS = {
    "speed": replica_speed.measure,
    "patches": replica_patches.measure,
    "outage": replica_outage.measure,
    "refill": replica_recovery.measure_refill,
    "warmth": replica_recovery.measure_warmth,
    "memory": replica_memory.measure,
    "failover": replica_failover.measure,
}


def measure(effort: Effort) -> Iterator[Figure]:
    for group in GROUPS.values():
        yield from group(effort)
