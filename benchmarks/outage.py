"""One of three nodes fails under a load, which runs on until after the ring has healed."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from benchmarks import servers
from benchmarks.figures import Effort, is_quick
from rjcache.testing import LocalCluster

T = TypeVar("T")

# Works until the event is set, and returns what it saw.
Load = Callable[[threading.Event], list[T]]


class Outage(NamedTuple):
    """Times by `time.monotonic`."""

    load_began: float
    failed: float
    healed: float


def new_cluster(effort: Effort) -> LocalCluster:
    return LocalCluster(3, lease_ttl=2) if is_quick(effort) else LocalCluster(3)


def victim_of(cluster: LocalCluster) -> str:
    """The last node, since the first is asked for metrics and has the Redis URL."""
    return cluster.node_ids[-1]


def run(
    cluster: LocalCluster, fault: Callable[[str], None], loads: Sequence[Load[T]], effort: Effort
) -> tuple[Outage, list[T]]:
    """Each load gets a thread."""
    calm_seconds = 0.5 if is_quick(effort) else 3
    victim, over = victim_of(cluster), threading.Event()
    with ThreadPoolExecutor(len(loads)) as pool:
        try:
            began = time.monotonic()
            running = [pool.submit(load, over) for load in loads]
            time.sleep(calm_seconds)
            epoch = servers.node_metric(cluster, "epoch")
            failed = time.monotonic()
            fault(victim)
            servers.wait_for(lambda: servers.node_metric(cluster, "epoch") > epoch, "a new ring")
            healed = time.monotonic()
            time.sleep(calm_seconds)
        finally:
            over.set()
    return Outage(began, failed, healed), [each for load in running for each in load.result()]
