"""`python -m tests.simulation SEEDS [FIRST]`: as many seeds as asked, on every core.

Every third seed has near caches, and with NEAR=1 in the environment, every seed. Half of the
seeds have replicas, and with REPLICAS=1 or REPLICAS=0, all or none. JOBS limits the cores.
"""

import gc
import multiprocessing
import os
import sys
import traceback
from collections import Counter

from tests.simulation.left_open import most_spared
from tests.simulation.scenario import simulate


def run(seed):
    near = True if os.environ.get("NEAR") else None
    replicas = {"0": False, "1": True}.get(os.environ.get("REPLICAS"))
    try:
        done = simulate(seed, near=near, replicas=replicas)
    except Exception:
        return Counter(failed=1), f"seed {seed}\n{traceback.format_exc()}"
    counts = Counter(calls=len(done.history), hits=done.hits, lent=done.lent_hits)
    counts.update(near=done.near_hits, spared=done.was_spared, failed=bool(done.violations))
    counts.update(collections=done.collections, large=done.large_collections)
    counts.update(done.replica_counts, replicas=done.replica_counts is not None)
    counts.update(strict=done.is_strict)
    return counts, done.report() if done.violations else ""


def main(seeds, first=0):
    total = Counter()
    # The collector need not look at the modules again and again.
    gc.freeze()
    gc.set_threshold(50_000)
    with multiprocessing.Pool(int(os.environ.get("JOBS", 0)) or None) as pool:
        results = pool.imap(run, range(first, first + seeds), chunksize=10)
        for finished, (counts, report) in enumerate(results, start=1):
            total.update(counts)
            if report:
                print(report, flush=True)
            if finished % 1000 == 0:
                print(f"{finished:,} seeds so far", file=sys.stderr)
    return sum_up(seeds, total)


def sum_up(seeds, total):
    """Returns the exit status."""
    spared, most = total["spared"], most_spared(seeds)
    print(
        f"{seeds:,} seeds, {total['calls']:,} calls, {total['hits']:,} hits "
        f"({total['lent']:,} at borrowers, {total['near']:,} in near caches), "
        f"{total['collections']:,} operations on collections ({total['large']:,} on large ones). "
        f"{total['replicas']:,} seeds had replicas ({total['strict']:,} strict), with "
        f"{total['replica_hits']:,} hits at replicas, {total['promotions']:,} promotions, "
        f"{total['patches']:,} patches and {total['writes_in_doubt']:,} writes in doubt. "
        f"{spared:,} seeds ({spared / seeds:.1%}) were spared a case that is left open, "
        f"and {total['failed']:,} failed"
    )
    if spared > most:
        print(f"Too many seeds were spared: the bound is {most:,}. See left_open.py")
    return 1 if total["failed"] or spared > most else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
