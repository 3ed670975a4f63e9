import json
import random

import pytest

from rjcache._tools.simulate.algorithms import Algorithm, Array, build_ring
from rjcache._tools.simulate.misses import Contender, Fleet, Setting
from tests.support import error_line, real_trace, run_rjcache


def simulated(*arguments, **options):
    done = run_rjcache("simulate", "trace", *arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def naive(requests, setting, algorithm, seed):
    """The experiment as the paper words it, looking at every server on every request."""
    names, salt = [str(number) for number in range(setting.servers)], b"key %d:" % seed
    ring = build_ring(algorithm, names, 1, Array.FILLED, b"server %d:" % seed)
    held, busy = {name: {} for name in names}, {name: [] for name in names}
    back_at, misses, failures = dict.fromkeys(names, 0), 0, 0
    for now, key in requests:
        for name in names:
            held[name] = {k: at for k, at in held[name].items() if now - at <= setting.idle * 60}
            busy[name] = [at for at in busy[name] if now - at < setting.serve * 60]
        suited = [
            name
            for name in names
            if back_at[name] <= now and (key in held[name] or len(held[name]) < setting.cache_size)
        ]
        name = suited and next(name for name in ring.visits(salt + key) if name in suited)
        misses += not name or key not in held[name]
        if name:
            held[name][key] = now
            busy[name].append(now)
            if len(busy[name]) > setting.concurrent:
                held[name], busy[name], back_at[name] = {}, [], now + setting.recover * 60
                failures += 1
    return misses, failures


@pytest.mark.parametrize("algorithm", [Algorithm.RJCH, Algorithm.CHBL, Algorithm.REHASH])
@pytest.mark.parametrize("seed", range(4))
def test_the_experiment_agrees_with_a_naive_one(algorithm, seed):
    rng, setting = random.Random(seed), Setting(5, 3, idle=2, serve=1, recover=1, concurrent=6)
    requests = [(3 * number, b"%d" % int(60 ** rng.random())) for number in range(1500)]
    fleet = Fleet(setting, Contender(algorithm, 1), seed)
    for now, key in requests:
        fleet.request(key, now)
    assert (fleet.misses, fleet.failures) == naive(requests, setting, algorithm, seed)
    assert fleet.failures > 5


@pytest.mark.long
def test_rjch_misses_least_on_a_real_log():
    outcome = simulated(
        real_trace("nasa-19950801.csv"), "--algorithm", "rjch", "--algorithm", "chbl"
    )
    extra = {(row["algorithm"], row["virtual"]): row["extra_misses"] for row in outcome["rows"]}
    assert (outcome["requests"], outcome["unavoidable_misses"]) == (30_969, 3127)
    assert extra["rjch", 1] < extra["chbl", 1] > extra["chbl", 100]


def test_a_log_out_of_order_is_sorted_if_it_is_a_file_or_on_request(tmp_path):
    # In time order, the second request for a comes after it has been evicted.
    log = b"time,key\n1700009000,a\n1700000000,a\n1700009001,a\n"
    (tmp_path / "log.csv").write_bytes(log)
    assert simulated(tmp_path / "log.csv", "--trials", 1)["unavoidable_misses"] == 2
    assert simulated("-", "--sort", "--trials", 1, stdin=log)["unavoidable_misses"] == 2
    assert "--sort" in error_line(run_rjcache("simulate", "trace", "-", stdin=log))


def test_a_log_with_no_times_needs_a_rate():
    log = b"a\nb\na\n"
    assert "--rate" in error_line(run_rjcache("simulate", "trace", "-", stdin=log))
    assert simulated("-", "--rate", 1, "--trials", 1, stdin=log)["unavoidable_misses"] == 2
    assert simulated("-", "--rate", 1e-4, "--trials", 1, stdin=log)["unavoidable_misses"] == 3
