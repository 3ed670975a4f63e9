"""Each script is safe, and is not once the rule that it needs has been taken out."""

import math
from types import SimpleNamespace

import pytest

from rjcache_coordinator.core import roll_call
from rjcache_coordinator.core.reports import Reports
from rjcache_coordinator.core.succession import Succession, Way
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.membership import following, vouching
from tests.simulation import rivals
from tests.simulation.left_open import LeftOpen
from tests.simulation.mutation import first_stale_seed, name_of
from tests.simulation.scenario import play, simulate

pytestmark = pytest.mark.cluster


def without_clearing_the_way(patch):
    patch.setattr(Succession, "clear_the_way", lambda *_: Way(True, [], True, 0))


def without_the_roll_call(patch):
    patch.setattr(Succession, "take_roll", lambda *_: True)
    patch.setattr(Succession, "ask_if_all_are_quiet", lambda *_: None)
    forgetting_former_members(patch)


def without_a_witness(patch):
    patch.setattr(vouching, "is_witnessed", lambda *_: True)


def without_dismissal(patch):
    def answer(ring, is_serving, is_stranded, *_):
        return real(ring, is_serving, is_stranded, False, False)

    real = roll_call.Answer
    patch.setattr(roll_call, "Answer", answer)
    patch.setattr(Reports, "has_heard", lambda *_: False)


def trusting_a_ring_found_after_a_gap(patch):
    patch.setattr(following, "_is_surely_current", lambda _after_gap: True)


def forgetting_a_gap_at_once(patch):
    patch.setattr(following, "_may_date_from_the_gap", lambda *_: False)


def handing_off_unconfirmed_entries(patch):
    patch.setattr(Donor, "_may_give", lambda *_: True)


def with_newcomers_as_witnesses(patch):
    def is_witnessed(state, *arguments):
        return real(SimpleNamespace(**vars(state) | {"confirmed_epoch": state.epoch}), *arguments)

    real = vouching.is_witnessed
    patch.setattr(vouching, "is_witnessed", is_witnessed)


def forgetting_the_newest_ring(patch):
    patch.setattr(Succession, "note", lambda *_: None)


def ignoring_the_rings_that_nodes_have(patch):
    patch.setattr(roll_call.RollCall, "ring_in", lambda *_: None)


def ignoring_the_rings_that_newcomers_have(patch):
    patch.setattr(Succession, "note_view", lambda *_: None)


def forgetting_a_displaced_ring(patch):
    def note(succession, ring):
        real(succession, ring)
        succession._displaced, succession._former = [], []

    real = Succession.note
    patch.setattr(Succession, "note", note)


def forgetting_former_members(patch):
    def note(succession, ring):
        real(succession, ring)
        succession._former = []

    real = Succession.note
    patch.setattr(Succession, "note", note)


def joining_a_rival(patch):
    patch.setattr(following, "_is_rival", lambda *_: False)
    # Having joined it, the node no longer knows of its own ring, which would excuse the leader.
    patch.setattr(LeftOpen, "spare", lambda *_: None)


def taking_silence_for_wakefulness(patch):
    def when_it_woke(vouch, *arguments):
        return real(vouch, *arguments) if vouch.HasField("paused_ago") else -math.inf

    real = vouching.when_it_woke
    patch.setattr(vouching, "when_it_woke", when_it_woke)


@pytest.mark.parametrize(
    ("script", "take_out"),
    [
        (rivals.the_ring_and_its_leader_lose_etcd, without_clearing_the_way),
        (rivals.a_ring_of_one_wakes_to_a_restored_etcd, without_a_witness),
        (rivals.a_removed_node_wakes_while_the_others_have_lost_etcd, without_the_roll_call),
        (rivals.a_member_was_awake_when_its_ring_was_replaced, without_dismissal),
        (
            rivals.a_newcomer_wakes_to_a_ring_that_has_dropped_it_since,
            trusting_a_ring_found_after_a_gap,
        ),
        (
            rivals.a_newcomer_joins_a_ring_that_was_replaced_in_its_sleep,
            handing_off_unconfirmed_entries,
        ),
        (
            rivals.a_newcomer_joins_a_ring_that_was_replaced_in_its_sleep,
            with_newcomers_as_witnesses,
        ),
        (rivals.etcd_is_restored_again_to_a_later_backup, forgetting_a_gap_at_once),
        (rivals.only_the_leader_knows_of_the_newer_ring, forgetting_the_newest_ring),
        (rivals.only_a_former_member_knows_of_the_ring, ignoring_the_rings_that_nodes_have),
        (
            rivals.only_a_node_that_looks_new_knows_of_the_ring,
            ignoring_the_rings_that_newcomers_have,
        ),
        (
            rivals.etcd_is_restored_to_a_cluster_that_the_leader_never_saw,
            forgetting_a_displaced_ring,
        ),
        (rivals.etcd_is_restored_to_a_cluster_that_no_member_ever_saw, joining_a_rival),
        (
            rivals.a_former_member_serves_in_a_ring_that_the_leader_never_saw,
            forgetting_former_members,
        ),
        (rivals.a_sleeper_of_the_first_release_vouches, taking_silence_for_wakefulness),
    ],
    ids=name_of,
)
def test_a_script_is_safe_only_with_its_rule(script, take_out):
    stale = first_stale_seed(take_out, lambda seed: play(seed, script), range(40))
    for run in (play(seed, script) for seed in range(stale, stale + 3)):
        assert not run.violations and not run.was_spared, run.report()


@pytest.mark.parametrize(
    ("take_out", "faults"),
    [
        (without_clearing_the_way, ["split_etcd"]),
        (without_a_witness, ["succeed_frozen"]),
        (without_the_roll_call, ["succeed_frozen"]),
    ],
    ids=name_of,
)
def test_random_faults_find_the_same_with_no_script(take_out, faults):
    stale = first_stale_seed(take_out, lambda seed: simulate(seed, faults), range(200))
    assert not simulate(stale, faults).violations
