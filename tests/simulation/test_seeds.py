import os
import subprocess
import sys
from collections import Counter
from unittest import mock

import pytest

from rjcache._core.operations import OPERATIONS
from rjcache._tools.chaos.checker import Violation
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.parts import PartFetcher
from rjcache_node.core.keys import commands
from rjcache_node.core.state.fills import Fills
from rjcache_node.core.state.watches import Watches
from rjcache_node.core.store.choice import is_compiled
from rjcache_node.redis.commands import transactions
from tests.simulation.__main__ import sum_up
from tests.simulation.left_open import most_spared
from tests.simulation.rules import internals
from tests.simulation.scenario import one_failure_at_a_time, simulate
from tests.support import ROOT

pytestmark = pytest.mark.cluster

_EACH = 50


@pytest.mark.parametrize(
    "first",
    [0, *(pytest.param(at, marks=pytest.mark.long) for at in range(_EACH, 500, _EACH))],
)
def test_no_seed_gives_a_stale_read(first):
    runs = [simulate(seed) for seed in range(first, first + _EACH)]
    assert "\n".join(run.report() for run in runs if run.violations) == ""
    assert sum(run.was_spared for run in runs) <= most_spared(_EACH)
    assert sum(run.hits for run in runs) > 50 * _EACH
    assert sum(run.lent_hits for run in runs) > 2 * _EACH
    assert sum(run.near_hits for run in runs) > 10 * _EACH
    assert sum(run.atomic_runs for run in runs) > 10 * _EACH
    assert sum(run.collections - run.large_collections for run in runs) > 10 * _EACH
    assert sum(run.large_collections for run in runs) > 10 * _EACH
    assert sum(run.fast_requests for run in runs) > 50 * _EACH or not is_compiled()
    counts = sum((run.replica_counts or Counter() for run in runs), Counter())
    assert counts["replica_hits"] > 10 * _EACH
    assert counts["promotions"] > _EACH / 10
    assert counts["patches"] > _EACH
    assert counts["writes_in_doubt"] > _EACH / 10
    assert counts["held_by_fast_path"] > _EACH or not is_compiled()
    assert any(run.is_strict for run in runs)


@pytest.mark.long
def test_a_strict_seed_fails_without_replicas():
    runs = [one_failure_at_a_time(seed, ["crash"], replicas=False) for seed in range(6)]
    for run in runs:
        assert any("settled keys" in str(each) for each in run.violations), "no read failed"
    # A write of unknown outcome can explain a busy key's miss, so not every seed shows this.
    violations = [each for run in runs for each in run.violations]
    assert any(isinstance(each, Violation) for each in violations), "no entry was lost"


@pytest.mark.long
@pytest.mark.parametrize(
    ("take_out", "fault"),
    [
        (internals.without_waiting_for_those_that_serve, "split_etcd"),
        (internals.without_a_witness, "succeed_frozen"),
        (internals.without_the_roll_call, "succeed_frozen"),
    ],
)
def test_sparing_does_not_blind_the_seeds_to_rival_rings(take_out, fault, monkeypatch):
    """A test of the random faults and of `left_open.py`. The rules have theirs in `rules/`."""
    take_out(monkeypatch)
    assert any(simulate(seed, [fault], replicas=False).violations for seed in range(200))


def _with_torn_transactions(patch):
    patch.setattr(transactions, "_divides", lambda command: command.name == b"SET")


def _with_watches_that_never_end(patch):
    patch.setattr(Watches, "token_for", lambda *_: 1)


def _with_runs_that_recall_no_copy(patch):
    patch.setitem(OPERATIONS, pb.OP_RUN, OPERATIONS[pb.OP_READ_RUN])


def _with_runs_that_end_no_fill(patch):
    def commit(home, item, key, real=commands.commit):
        with mock.patch.object(Fills, "cancel"):
            real(home, item, key)

    patch.setattr(commands, "commit", commit)


@pytest.mark.long
@pytest.mark.parametrize(
    "take_out",
    [
        _with_torn_transactions,
        _with_watches_that_never_end,
        _with_runs_that_recall_no_copy,
        _with_runs_that_end_no_fill,
    ],
)
def test_the_seeds_find_a_run_that_breaks_a_rule(take_out, monkeypatch):
    take_out(monkeypatch)
    assert any(
        simulate(seed, hot=True, near=True, replicas=False).violations for seed in range(400)
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("take_out", "fault"),
    [
        (internals.answering_writes_at_once, "cut_members"),
        (internals.with_no_fence_for_a_replica, "isolate"),
        (internals.taking_changes_for_any_ring, "cut_from_etcd"),
        # Only the comparison at the end of a seed shows this one.
        (internals.filling_during_a_hand_off, "join"),
    ],
)
def test_the_seeds_find_a_replica_that_breaks_a_rule(take_out, fault, monkeypatch):
    take_out(monkeypatch)
    assert any(simulate(seed, [fault], replicas=True).violations for seed in range(200))


@pytest.mark.long
def test_the_seeds_find_a_large_collection_that_is_handed_off_in_part(monkeypatch):
    def fetch(fetcher, key, first, *rest, real=PartFetcher.fetch):
        first.rows = 1
        return real(fetcher, key, first, *rest)

    monkeypatch.setattr(PartFetcher, "fetch", fetch)
    assert any(simulate(seed, ["join", "drain"], replicas=False).violations for seed in range(200))


@pytest.mark.long
def test_the_seeds_send_batches_of_each_kind_and_with_a_key_twice():
    unseen = {(op, False) for op in (pb.OP_ADD, pb.OP_FILL, pb.OP_CLAIM, pb.OP_INCR)}
    unseen |= {(op, False) for op in (pb.OP_SET, pb.OP_EDIT, pb.OP_EXPIRE)}
    unseen |= {(op, True) for op in (pb.OP_INCR, pb.OP_ADD, pb.OP_GET_PLAIN, pb.OP_DELETE)}
    for seed in range(_EACH, 500):
        if not (unseen := unseen - simulate(seed, replicas=False).batches.keys()):
            break
    assert unseen == set()


@pytest.mark.parametrize(("spared", "share", "status"), [(400, "2.0%", 0), (620, "3.1%", 1)])
def test_a_long_run_fails_if_too_many_seeds_were_spared(spared, share, status, capsys):
    assert sum_up(20_000, Counter(spared=spared)) == status
    assert f"({share}) were spared" in capsys.readouterr().out


def test_a_seed_replays_exactly_in_another_process():
    script = (
        "from tests.simulation.scenario import simulate\n"
        "for run in map(simulate, [0, 1, 2, 3, 14]): print(run.report(), *run.history)"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=ROOT,
            env={**os.environ, "PYTHONHASHSEED": salt},
        )
        for salt in "12"
    )
    assert first == second
    assert first.count(b" -> ") > 500
