"""One seed's whole run. Everything in it follows from the seed."""

import contextlib
import logging
import random
from collections import Counter
from typing import NamedTuple
from unittest import mock

from rjcache._core import recalls
from rjcache._tools.chaos.checker import check
from rjcache_coordinator.core import load_table
from rjcache_node.core.collections import packing
from rjcache_node.core.handoff import donor
from rjcache_node.core.keys import batch
from rjcache_node.core.lending import hot_keys, near_clients, near_lender, near_records, steps
from rjcache_node.core.membership import membership
from rjcache_node.core.state import calls, entries, sorted_keys
from rjcache_node.core.store import cachetools_store, shards
from tests.simulation.audit import differences
from tests.simulation.cluster import FAST, SLOW, TTL, Cluster
from tests.simulation.faults import Faults
from tests.simulation.readers import ReplicaReader, SettledReader
from tests.simulation.workload import Workload
from tests.support.stores import tiny_packed_store

# The simulated clients are slow, so lending has to start at a few requests a second.
AS_IF_HOT = [
    (load_table, "LEAST_BUSY_RATE", 0),
    (hot_keys, "LEAST_SAMPLES", 1),
    (hot_keys, "READS_PER_WRITE", 1),
]


class Run(NamedTuple):
    seed: int
    timeline: list
    history: list
    violations: list
    # Hits that borrowers served.
    lent_hits: int
    near_hits: int
    # Key operations that the compiled path served.
    fast_requests: int
    # Transactions and scripts of Redis clients that were answered.
    atomic_runs: int
    # Their answered commands on collections, and those of them on large ones.
    collections: int
    large_collections: int
    # As `Wires.batches`.
    batches: dict
    # Whether it met the case that the promise leaves open.
    was_spared: bool
    # As `Cluster.replica_counts`, or None if the seed has no replicas.
    replica_counts: Counter | None
    # Whether no entry was allowed to vanish.
    is_strict: bool

    @property
    def hits(self):
        return sum(call.kind == "get" and call.result is not None for call in self.history)

    def report(self):
        replay = f"make simulation FIRST={self.seed} SEEDS=1{' NEAR=1' * (self.near_hits > 0)}"
        replay += f" REPLICAS={int(self.replica_counts is not None)}"
        return "\n".join(
            [
                f"seed {self.seed}; replay it with `{replay}`",
                *self.timeline,
                *map(str, self.violations),
            ]
        )


@contextlib.contextmanager
def started(seed, nodes=3, max_items=None, coordinators=1, store=None, **options):
    """`options` are those of `Cluster`."""
    cluster = Cluster(random.Random(seed), max_items, store, **options)
    logging.disable()
    try:
        for _ in range(coordinators):
            cluster.start_coordinator()
        for _ in range(nodes):
            cluster.start_node()
        cluster.settle()
        yield cluster
    finally:
        cluster.kernel.close()
        logging.disable(logging.NOTSET)


@contextlib.contextmanager
def as_if_large(rng, hot, near=False):
    """A few keys and nodes then meet what millions would, such as shards and split replies."""
    sizes = [
        [(cachetools_store, "SPLIT_ABOVE", 2), (shards, "MERGE_BELOW", 2), *tiny_packed_store()],
        [(membership, "_READ_BUDGET", 5)],
        [(entries, "_TIDY_INTERVAL", 1.5 * TTL), (entries, "_SMALL_STORE", 0)],
        [(batch, "BATCH_BYTES", 4), (calls, "BATCH_BYTES", 4), (donor, "BATCH_BYTES", 4)],
        [(packing, "PART_SIZE", 2000)],
    ]
    if near:
        sizes += [
            [(near_lender, "_MOST_NAMED", 3), (recalls, "_MOST_RECALLS", 2)],
            [(near_clients, "_LONGEST_QUEUE", 400)],
            [(near_clients, "_GONE", 0.1)],
            [(near_records, "_OVERHEAD", 10_000)],
            [(near_lender, "_KEYS_A_STEP", 1), (steps, "_PAUSE", 0.005)],
            [(sorted_keys, "_LONGEST_RUN", 2)],
        ]
    with contextlib.ExitStack() as stack:
        for changes in sizes:
            for change in changes if rng.random() < 0.4 else ():
                stack.enter_context(mock.patch.object(*change))
        for change in AS_IF_HOT if hot else ():
            stack.enter_context(mock.patch.object(*change))
        yield


def simulate(seed, kinds=None, hot=None, near=None, replicas=None):
    """Half of the seeds have replicas, and a quarter of those are strict, unless given `kinds`."""
    near = seed % 3 == 2 if near is None else near
    replicas = seed % 4 >= 2 if replicas is None else replicas
    if replicas and seed % 16 >= 12 and not kinds:
        return one_failure_at_a_time(seed, hot=hot, near=near)
    return _overlapping_faults(seed, kinds, hot, near, replicas)


def _overlapping_faults(seed, kinds, hot, near, replicas):
    """Each seed uses only some kinds of fault, so that those few meet each other often."""
    rng = random.Random(f"scenario {seed}")
    among = Faults.ALL + Faults.OF_CLIENTS * near + Faults.OF_REPLICAS * 2 * replicas
    kinds = kinds or rng.sample(among, rng.randint(2, 6))
    nodes, max_items = rng.choice([1, 2, 3, 3, 4]), rng.choice([None, None, 3, 5])
    hot = rng.random() < 0.5 if hot is None else hot
    options = {"runs_scripts": True}
    if replicas:
        options |= {"replicas": True, "zones": rng.choice([0, 2, 3])}
        nodes += rng.random() < 0.5
    with (
        as_if_large(rng, hot, near),
        started(seed, nodes, max_items, 1 + seed % 2, **options) as cluster,
    ):
        cluster.wires.donor_delay = rng.choice([0, 0, 0.2])
        workload = Workload(cluster, clients=4, hot=hot, near=near, redis_callers=2)
        faults = Faults(cluster, workload)
        if replicas:
            ReplicaReader(workload, cluster)
            cluster.wires.older_callers.add(rng.choice(workload.clients).process.name)
        cluster.kernel.run_for(0.5)
        for _ in range(rng.randint(3, 7)):
            faults.inject(rng.choice(kinds))
            cluster.kernel.run_for(rng.choice([0.02, 0.3, TTL, 2 * TTL]) * rng.random())
            if faults.busy_until and rng.random() < 0.4:
                break
        while (left := faults.busy_until - cluster.kernel.time) > 1e-9:
            cluster.kernel.run_for(left)
        cluster.kernel.run_for(2 * TTL * rng.random())
        faults.heal()
        cluster.settle()
        cluster.kernel.run_for(1.0)
        workload.finish()
        violations = check(workload.history, clock_error=1 / SLOW - 1)
        violations += differences(cluster) if replicas else []
        return _result(seed, cluster, workload, violations, replicas)


def one_failure_at_a_time(seed, kinds=None, hot=None, near=False, replicas=True):
    """No entry may vanish, and no read of a key that nobody writes may fail.

    Each failure or planned change begins only once the cluster says that it is replicated again.
    """
    rng = random.Random(f"strict {seed}")
    hot = rng.random() < 0.5 if hot is None else hot
    nodes, zones = rng.choice([2, 3, 4, 4, 4, 5]), rng.choice([0, 2, 2, 3])
    options = {"runs_scripts": True, "replicas": replicas, "zones": zones}
    with (
        as_if_large(rng, hot, near),
        started(seed, nodes, None, 1 + seed % 2, **options) as cluster,
    ):
        workload = Workload(cluster, clients=3, hot=hot, near=near, redis_callers=1)
        faults, settled = Faults(cluster, workload), SettledReader(workload, cluster)
        ReplicaReader(workload, cluster)

        def go_through(name, *arguments):
            faults.inject(name, *arguments)
            cluster.kernel.run_for(max(faults.heals_at - cluster.kernel.time, 0.1))
            cluster.settle(also=cluster.are_all_registered)
            cluster.kernel.run_for(rng.choice([0, 0.1, 0.5]))

        cluster.kernel.run_for(0.5)
        for _ in range(rng.randint(2, 3)):
            while len(cluster.nodes) < max(2, nodes - 1):
                go_through("join")
            if rng.random() < 0.4:
                go_through(rng.choice(["join", "drain"]) if len(cluster.nodes) > 2 else "join")
            elif rng.random() < 0.15:
                go_through("set_replicas", False)
                go_through("set_replicas", replicas)
            # A client hears that cells have replicas only with the answer to its next call.
            assert not replicas or cluster.kernel.run_until(settled.knows_of_replicas, within=5)
            go_through(rng.choice(kinds or Faults.SINGLE))
        cluster.kernel.run_for(0.5)
        workload.finish()
        violations = check(workload.history, clock_error=FAST - 1, may_vanish=False)
        violations += settled.failures[:3] + differences(cluster)
        return _result(seed, cluster, workload, violations, replicas, is_strict=True)


def _result(seed, cluster, workload, violations, replicas, is_strict=False):
    return Run(
        seed,
        cluster.timeline,
        workload.history,
        violations,
        cluster.lent_hits,
        cluster.near_hits,
        cluster.fast_requests,
        sum(caller.counts.runs for caller in workload.redis_callers),
        sum(caller.counts.collections for caller in workload.redis_callers),
        sum(caller.counts.large_collections for caller in workload.redis_callers),
        cluster.wires.batches,
        cluster.left_open.nodes_stopped > 0,
        cluster.replica_counts if replicas else None,
        is_strict,
    )
