"""One fault after another, on a cluster of its own, under load."""

import random
import time
from collections.abc import Callable

from rjcache._tools.chaos.cluster import ClusterForLoad, ProxiedCluster
from rjcache._tools.chaos.faults import FAULTS, Steps, schedule, with_replicas
from rjcache._tools.chaos.load import Load
from rjcache._tools.chaos.popular import Lending, popular_keys
from rjcache._tools.chaos.recording import History
from rjcache._tools.chaos.redis_load import redis_callers

_KEYS = 2000


def cluster_for(keys: int, replicas: int = 0) -> ProxiedCluster:
    """One that can take every fault. It has room to spare, so nothing is evicted.

    Its bound is so tight that some values spill, or with replicas that each crash moves more cells.
    """
    return ClusterForLoad(
        3,
        max_items=4 * keys,
        epsilon=0,
        lease_ttl=2,
        etcd_members=3,
        coordinators=2,
        replicas=replicas,
    )


def with_recovery(steps: Steps, cluster: ProxiedCluster, load: Load) -> Steps:
    yield from steps
    # At once, while a node that has just come back may still believe in its old ring.
    load.sweep()
    cluster.wait_until_whole()
    yield "settled"


def run(
    seconds: float,
    seed: int,
    on_step: Callable[[float, str, str], None],
    *,
    replicas: int = 0,
    overlap: bool = False,
) -> tuple[History, Lending]:
    """Starts no fault after `seconds`. `on_step` gets the time, the fault's name and the step."""
    kinds = with_replicas(overlap=overlap) if replicas else FAULTS
    # Apart, so that the order of faults can be told from the seed alone.
    faults, victims = schedule(random.Random(seed), kinds), random.Random(f"{seed} victims")
    with (
        cluster_for(_KEYS, replicas) as cluster,
        Load(cluster, _KEYS, seed) as load,
        popular_keys(cluster, load) as lending,
        redis_callers(cluster, load, seed),
    ):
        start = time.monotonic()
        for fault in faults:
            steps = fault(cluster, victims.choice(cluster.node_ids))
            for step in with_recovery(steps, cluster, load):
                on_step(time.monotonic() - start, fault.__name__, step)
            if time.monotonic() - start >= seconds:
                break
        load.sweep()
    return load.history, lending
