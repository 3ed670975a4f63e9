"""`python -m tests.simulation SEEDS [FIRST]`: as many seeds as asked, on every core."""

import multiprocessing
import sys
import traceback

from tests.simulation.scenario import simulate


def run(seed):
    try:
        done = simulate(seed)
    except Exception:
        return 0, 0, 0, f"seed {seed}\n{traceback.format_exc()}"
    return len(done.history), done.hits, done.lent_hits, done.report() if done.violations else ""


def main(seeds, first=0):
    calls = hits = lent = failures = 0
    with multiprocessing.Pool() as pool:
        results = pool.imap(run, range(first, first + seeds), chunksize=10)
        for finished, (more_calls, more_hits, more_lent, report) in enumerate(results, start=1):
            calls, hits, failures = calls + more_calls, hits + more_hits, failures + bool(report)
            lent += more_lent
            if report:
                print(report, flush=True)
            if finished % 1000 == 0:
                print(f"{finished:,} seeds so far", file=sys.stderr)
    totals = f"{seeds:,} seeds, {calls:,} calls, {hits:,} hits ({lent:,} at borrowers)"
    print(f"{totals}, {failures:,} seeds failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
