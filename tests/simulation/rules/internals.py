"""The ways of taking each rule out, and the sizes that some scenarios need.

Only this file patches the product. Each way and each size is a function of a `MonkeyPatch`.
"""

import copy
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from rjcache._core import leases
from rjcache._core.cluster.etcd import Expected
from rjcache._core.cluster.registry import Registry
from rjcache._core.cluster.ring import Ring
from rjcache._core.cluster.session import Session
from rjcache._core.near import lease
from rjcache._core.near.lease import NearLease
from rjcache._core.near.reads import NearRead
from rjcache._core.operations import READS
from rjcache._core.recalls import RecallLog
from rjcache._core.routing import view
from rjcache._core.routing.broadcast import Broadcast
from rjcache._core.routing.delivery import Delivery
from rjcache._core.routing.network import Failure
from rjcache.v1 import node_pb2 as pb
from rjcache_coordinator.core import coordinator, roll_call
from rjcache_coordinator.core.absences import Absences
from rjcache_coordinator.core.coordinator import Coordinator
from rjcache_coordinator.core.isolation import Isolation
from rjcache_coordinator.core.replicas import Replicas
from rjcache_coordinator.core.reports import Reports
from rjcache_coordinator.core.succession import Succession, Way
from rjcache_node.core.handler import Handler
from rjcache_node.core.handoff.donor import Donor
from rjcache_node.core.handoff.recipient import HandOff, Recipient
from rjcache_node.core.keys import batch, holder
from rjcache_node.core.keys.batch import Batch
from rjcache_node.core.keys.gate import Gate
from rjcache_node.core.keys.home import MISS, NOT_HOME
from rjcache_node.core.keys.home_calls import HomeCalls
from rjcache_node.core.keys.replica_reads import ReplicaReads
from rjcache_node.core.keys.waiter import Waiter
from rjcache_node.core.lending import lender, near_clients, near_lender, near_records, steps
from rjcache_node.core.lending.borrower import Borrower
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.lending.near_clients import NearClients
from rjcache_node.core.lending.near_lender import NearLender
from rjcache_node.core.lending.near_recall import Recall
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.membership import following, membership, vouching
from rjcache_node.core.membership.following import RingFollower
from rjcache_node.core.membership.vouching import Vouching
from rjcache_node.core.membership.witness import Pauses
from rjcache_node.core.replication import replicator
from rjcache_node.core.replication.entries import ReplicaEntries
from rjcache_node.core.replication.filling import Filler
from rjcache_node.core.replication.replica import Replica
from rjcache_node.core.replication.replicator import Replicator
from rjcache_node.core.replication.stream import Stream
from rjcache_node.core.state import entries
from rjcache_node.core.state.deleted import DeletedPrefixes
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.fence import Fence
from rjcache_node.core.state.fills import Fills
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.store import LAST_GENERATION
from tests.simulation.cluster import TTL


def _returns(patch, owner, name, result):
    patch.setattr(owner, name, lambda *_, **__: result)


def _wrap(patch, owner, name, wrapper):
    """`wrapper` is given the real function, and then its arguments."""
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **named: wrapper(real, *given, **named))


def _during(patch, owner, name, change, when=lambda *_: True):
    """Makes a change only inside the calls of a function, or those whose arguments suit `when`."""

    def call(real, *given, **named):
        with pytest.MonkeyPatch.context() as meanwhile:
            if when(*given):
                change(meanwhile)
            return real(*given, **named)

    _wrap(patch, owner, name, call)


def _after(patch, owner, name, action):
    """`action` is given the same arguments, once the real function has returned."""

    def call(real, *given):
        result = real(*given)
        action(*given)
        return result

    _wrap(patch, owner, name, call)


# Sizes and paces. No rule depends on one, but a scenario would need a huge cluster or a long time.


def no_store_is_small(patch):
    patch.setattr(entries, "_SMALL_STORE", 0)


def one_value_to_a_reply(patch):
    patch.setattr(batch, "BATCH_BYTES", 1)


def streams_are_seldom_looked_at(patch):
    patch.setattr(replicator, "TICK", 0.25)


def two_generations_left(patch):
    """A node's first ring takes one of them."""
    _after(
        patch,
        Entries,
        "__init__",
        lambda each, *_: setattr(each, "generation", LAST_GENERATION - 2),
    )


def long_loans(patch):
    patch.setattr(lender, "LOAN", 2 * TTL)
    patch.setattr(near_records, "LOAN", 2 * TTL)


def slow_gathering(patch):
    patch.setattr(near_lender, "_KEYS_A_STEP", 1)
    patch.setattr(steps, "_PAUSE", 0.15)


def tiny_queues(patch):
    """Only the empty prefix fits, which a new client is sent."""
    patch.setattr(near_clients, "_LONGEST_QUEUE", near_clients._QUEUED_OVERHEAD)


def quick_forgetting(patch):
    patch.setattr(near_clients, "_GONE", 0.1)


def vouch_as_the_first_release(node):
    """Such a node does not say when it last woke."""

    def handle(request):
        reply = real(request)
        if request.op == pb.OP_VOUCH:
            reply.ClearField("paused_ago")
        return reply

    handler = node.running.daemon.handler
    real, handler.handle = handler.handle, handle


def use_up_generations(node):
    """Its next deletion of a prefix empties its own store."""
    node.running.daemon.entries.generation = LAST_GENERATION - 1


# Entries


def without_tokens(patch):
    _wrap(patch, holder, "copy_key", lambda real, key, _token: real(key, 0))


def without_since(patch):
    _returns(patch, entries, "stored_since", True)


def keeping_entries_for_a_new_cluster(patch):
    _returns(patch, Entries, "drop_everything", None)


def resending_unanswered_writes(patch):
    def take(real, delivery, member, group, reply):
        is_lost = isinstance(reply, Failure)
        real(delivery, member, group, replace(reply, maybe_applied=False) if is_lost else reply)

    _wrap(patch, Delivery, "_take", take)


def _saving_for_ever(patch):
    _wrap(patch, Entries, "save", lambda real, *given: real(*given[:-2], math.inf, given[-1]))


def with_edits_that_drop_the_ttl(patch):
    _during(patch, Gate, "apply", _saving_for_ever, when=lambda _, op, *__: op == pb.OP_EDIT)


def ignoring_keep_ttl(patch):
    _during(patch, Gate, "apply", _saving_for_ever, when=lambda _, op, *__: op == pb.OP_SET)


# The fence and vouches


def without_the_fence(patch):
    _returns(patch, Fence, "is_open", True)


def counting_the_lease_from_the_answer(patch):
    def lease_holds(real, fence, until, now):
        real(fence, leases.trusted_until(now, TTL) if until > now else until, now)

    _wrap(patch, Fence, "lease_holds", lease_holds)


def opening_on_a_lease_alone(patch):
    _after(patch, Fence, "lease_holds", lambda fence, _until, now: fence.start_afresh(now))


def vouching_for_any_ring(patch):
    def vouch(real, vouching, call):
        call.request.cluster, call.request.epoch, call.request.nonce = call.ring.id
        return real(vouching, call)

    _wrap(patch, Vouching, "_vouch", vouch)


def making_do_with_some_vouches(patch):
    async def ask(real, vouching, ring, vouches):
        await real(vouching, ring, vouches)
        others = ring.by_incarnation.keys() - {vouching._state.me.incarnation}
        vouches.update(dict.fromkeys(others, max(vouches.values())) if vouches else {})

    _wrap(patch, Vouching, "_ask", ask)


# The barrier


def without_the_barrier(patch):
    _returns(patch, membership, "barrier_passed", True)


def announcing_the_barrier_at_once(patch):
    _returns(patch, coordinator, "barrier_passed", True)


def without_waiting_for_vouches_to_run_out(patch):
    _returns(patch, Vouching, "may_acknowledge_at", -math.inf)


def changing_the_ring_before_the_last_barrier(patch):
    def lead(real, leader, snapshot, admitted):
        return real(leader, replace(snapshot, passed=snapshot.ring and snapshot.ring.id), admitted)

    _wrap(patch, Coordinator, "_lead", lead)


def writing_the_ring_unconditionally(patch):
    def publish(real, registry, seen, ring, **named):
        blind = SimpleNamespace(records=seen.records, unchanged=lambda *_: Expected({}))
        return real(registry, blind, ring, **named)

    _wrap(patch, Registry, "publish", publish)


# Hand-offs


def installing_whatever_is_fetched(patch):
    _wrap(patch, HandOff, "take", lambda real, each, keys: [True for _ in real(each, keys)])


def with_hand_offs_that_outlast_a_prefix(patch):
    _returns(patch, HandOff, "clear", None)


def counting_a_fetched_ttl_from_the_answer(patch):
    def install(real, recipient, hand_off, batch, _sent):
        return real(recipient, hand_off, batch, recipient._runtime.now())

    _wrap(patch, Recipient, "_install_all", install)


# Deleting a prefix


def _is_a_deletion(_handler, request):
    return request.op == pb.OP_DELETE_PREFIX


def waiting_for_the_purge(patch):
    _during(
        patch, Entries, "find", lambda inside: _returns(inside, DeletedPrefixes, "covers", False)
    )


def counting_again_without_emptying(patch):
    patch.setattr(Entries, "_start_counting_again", lambda each: setattr(each, "generation", 0))


def clearing_without_every_answer(patch):
    async def ask(real, *given):
        await real(*given)
        return []

    _wrap(patch, Broadcast, "_ask_once", ask)


def clearing_for_an_older_ring(patch):
    def handle(real, handler, request):
        if _is_a_deletion(handler, request):
            request.epoch = handler._state.epoch
        return real(handler, request)

    _wrap(patch, Handler, "handle", handle)


def clearing_at_the_barrier(patch):
    def past_the_barrier(inside):
        inside.setattr(NodeState, "at_barrier", False)

    _during(patch, Handler, "handle", past_the_barrier, when=_is_a_deletion)


# Fills


def with_fills_that_outlast_writes(patch):
    _returns(patch, Fills, "cancel", None)


def with_fills_that_outlast_a_prefix(patch):
    _returns(patch, Fills, "cancel_under", None)


def with_fills_that_outlast_a_change_of_home(patch):
    patch.setattr(Fills, "is_granted_to", lambda fills, key, *_: key in fills.by_key)


# Loans and near copies alike


def missing_without_a_recall(patch):
    def recall_nothing(inside):
        _returns(inside, RemoteCopies, "is_out", False)

    _during(patch, Gate, "apply", recall_nothing, when=lambda _, op, *__: op == pb.OP_GET)


def passing_the_barrier_with_copies_out(patch):
    _returns(patch, RemoteCopies, "any_from_lost_cells", False)


def stopping_without_a_recall(patch):
    patch.setattr(RemoteCopies, "close", lambda copies: copies._runtime.sleep(0))


def keeping_a_copy_that_a_recall_overtook(patch):
    _returns(patch, RecallLog, "has_overtaken", False)


def with_half_the_margin_for_clocks(patch):
    patch.setattr(leases, "TRUSTED_SHARE", 0.95)
    patch.setattr(lease, "TRUSTED_SHARE", 0.95)


def _with_an_endless_fence(patch):
    patch.setattr(Fence, "open_until", property(lambda _: math.inf), raising=False)


# Loans


def without_recalling_loans(patch):
    _returns(patch, Lender, "is_out", False)


def taking_a_recall_for_answered(patch):
    async def ask_back(each, keys, _deadline):
        for key in keys:
            del each.out[key]

    patch.setattr(Lender, "_ask_back", ask_back)


def with_loans_that_outlast_a_prefix(patch):
    _during(patch, Handler, "handle", without_recalling_loans, when=_is_a_deletion)


def keeping_loans_on_lost_cells(patch):
    _returns(patch, RemoteCopies, "_lent_from_lost_cells", [])


def lending_during_a_recall(patch):
    def grant(real, each, key, *rest):
        unaware = copy.copy(each)
        vars(unaware)["withheld"] = {}
        return real(unaware, key, *rest)

    _wrap(patch, Lender, "grant", grant)


def with_loans_that_outlast_the_ttl(patch):
    _wrap(patch, Lender, "grant", lambda real, *given: real(*given[:-2], math.inf, given[-1]))


def with_loans_that_outlast_the_fence(patch):
    _during(patch, Lender, "grant", _with_an_endless_fence)


def counting_a_loan_from_the_answer(patch):
    def keep(real, borrower, key, answer, _until):
        real(borrower, key, answer, leases.trusted_until(borrower._clock.now(), answer.ttl))

    _wrap(patch, Borrower, "_keep", keep)


# Near copies


def _recall_nothing(near, *_):
    return near._recall([], 0)


def without_recalling_near_copies(patch):
    _returns(patch, NearLender, "call_in", True)


def without_waiting_for_a_near_recall(patch):
    _returns(patch, Recall, "has_ended", True)


def not_waiting_for_a_recall_that_has_the_key(patch):
    patch.setattr(Recall, "is_over", Recall.has_ended)


def not_waiting_for_a_recall_to_be_sent(patch):
    _wrap(patch, Recall, "has_ended", lambda real, each, now: not each.position or real(each, now))


def with_near_copies_that_outlast_a_prefix(patch):
    patch.setattr(NearLender, "recall_under", _recall_nothing)


def keeping_near_copies_from_lost_cells(patch):
    patch.setattr(NearLender, "recall_moved", _recall_nothing)


def renewing_while_gathering_for_a_ring(patch):
    patch.setattr(NearLender, "_search_for_ring", lambda near, _choose: near.recall_under(b""))


def granting_during_a_recall(patch):
    _wrap(patch, NearLender, "grant", lambda real, *given: real(*given) or True)


def renewing_past_an_unanswered_recall(patch):
    _during(
        patch, NearLease, "take_read", lambda inside: _returns(inside, NearLease, "_obey", None)
    )


def losing_a_queue_that_overflows(patch):
    patch.setattr(NearClients, "_cut_down", lambda each, of: each._replace_queue(of, {}, {}))


def trusting_a_client_that_was_forgotten(patch):
    _returns(patch, NearClients, "_start_over", None)


def with_near_copies_that_outlast_the_ttl(patch):
    _wrap(patch, NearLease, "keep", lambda real, *given: real(*given[:-2], math.inf, given[-1]))


def with_a_near_lease_that_outlasts_the_fence(patch):
    _during(patch, NearLender, "renew", _with_an_endless_fence)


def counting_a_near_lease_from_the_answer(patch):
    def take(real, pull, *rest):
        pull._sent = pull.clock.now()
        real(pull, *rest)

    _after(
        patch, NearRead, "__init__", lambda pull, near, _now: setattr(pull, "clock", near._clock)
    )
    _wrap(patch, NearRead, "take", take)


# The roll call


def without_waiting_for_those_that_serve(patch):
    _returns(patch, Succession, "clear_the_way", Way(True, [], True, 0))


def taking_any_silence_for_absence(patch):
    patch.setattr(roll_call.RollCall, "is_silent", lambda each, of, _: not each.recent_answer(of))


def without_the_roll_call(patch):
    _returns(patch, Succession, "take_roll", True)
    _returns(patch, Succession, "ask_if_all_are_quiet", None)
    forgetting_former_members(patch)


def without_the_wait_for_old_vouches(patch):
    _wrap(patch, Ring, "first", lambda real, *given: real(*given[:3]))


def following_etcd_back(patch):
    _returns(patch, RingFollower, "_must_refuse", False)


def forgetting_the_newest_ring(patch):
    _returns(patch, Succession, "note", None)


def ignoring_the_rings_that_nodes_have(patch):
    _returns(patch, roll_call.RollCall, "ring_in", None)


def ignoring_the_rings_that_newcomers_have(patch):
    _returns(patch, Succession, "note_view", None)


def forgetting_former_members(patch):
    _after(patch, Succession, "note", lambda each, _ring: each._former.clear())


def forgetting_a_displaced_ring(patch):
    _after(patch, Succession, "note", lambda each, _ring: each._displaced.clear())
    forgetting_former_members(patch)


def joining_another_cluster(patch):
    _returns(patch, following, "_is_rival", False)


# Witnesses


def without_a_witness(patch):
    _returns(patch, vouching, "is_witnessed", True)


def not_noticing_pauses(patch):
    _returns(patch, Pauses, "note", -math.inf)


def with_any_leader_as_a_witness(patch):
    _after(patch, NodeState, "allow", lambda _, word: setattr(word, "unchanged_for", math.inf))


def without_dismissal(patch):
    _wrap(patch, roll_call, "Answer", lambda real, *given: real(*given[:3], False, False))
    _returns(patch, Reports, "has_heard", False)


def with_newcomers_as_witnesses(patch):
    def is_witnessed(real, state, *rest):
        return real(SimpleNamespace(**vars(state) | {"confirmed_epoch": state.epoch}), *rest)

    _wrap(patch, vouching, "is_witnessed", is_witnessed)


def handing_off_unconfirmed_entries(patch):
    _returns(patch, Donor, "_may_give", True)


def taking_silence_for_wakefulness(patch):
    def when_it_woke(real, vouch, *rest):
        return real(vouch, *rest) if vouch.HasField("paused_ago") else -math.inf

    _wrap(patch, vouching, "when_it_woke", when_it_woke)


def keeping_entries_through_a_removal(patch):
    _returns(patch, following, "_can_be_confirmed_later", True)


def trusting_a_ring_found_after_a_gap(patch):
    def adopt(real, *given, **_):
        real(*given, may_be_from_backup=False)

    _wrap(patch, RingFollower, "_adopt", adopt)


def forgetting_a_gap_at_once(patch):
    _returns(patch, following, "_may_date_from_the_gap", False)


# Replicas


def _not_holding(patch, is_let_through):
    """`is_let_through` is given an operation and its outcome."""

    def note(real, batch, index):
        if not is_let_through(batch.op, batch.results[index].outcome):
            real(batch, index)

    _wrap(patch, Batch, "_note_awaited", note)


def answering_writes_at_once(patch):
    _not_holding(patch, lambda op, _: op not in READS)


def answering_gets_at_once(patch):
    _not_holding(patch, lambda op, _: op in (pb.OP_GET, pb.OP_GET_PLAIN))


def answering_misses_at_once(patch):
    _not_holding(patch, lambda _, outcome: outcome == pb.OUTCOME_MISS)


def lending_what_is_unconfirmed(patch):
    _not_holding(patch, lambda op, _: op == pb.OP_BORROW)


def giving_near_copies_of_what_is_unconfirmed(patch):
    _not_holding(patch, lambda op, _: op == pb.OP_GET_NEAR)


def leaving_expiry_to_each_clock(patch):
    _returns(patch, Gate, "_note_expiry", None)


def answering_a_clear_at_once(patch):
    def delete_under(real, *given):
        return real(*given)._replace(shipments=())

    _wrap(patch, RemoteCopies, "delete_under", delete_under)


def clearing_only_at_the_home(patch):
    _returns(patch, ReplicaEntries, "clear_of", None)


def changing_replicas_before_the_barrier(patch):
    patch.setattr(Replicator, "follow_barrier", lambda it: it._next and it._pair_by(it._next))


def with_no_barrier_for_a_home_that_gains_no_cell(patch):
    def with_no_replicas(inside):
        inside.setattr(Ring, "replicated", property(lambda _: set()))

    _during(patch, NodeState, "adopt", with_no_replicas)


def with_no_fence_for_a_replica(patch):
    _during(
        patch, HomeCalls, "_serve", without_the_fence, lambda _, call: call.request.from_replica
    )


def with_misses_from_a_replica(patch):
    def apply(real, *given):
        result = real(*given)
        return MISS if result is NOT_HOME else result

    _wrap(patch, ReplicaReads, "apply", apply)


def with_misses_before_the_barrier(patch):
    _wrap(patch, ReplicaReads, "read_inherited", lambda real, *given: real(*given) or MISS)


def taking_changes_for_any_ring(patch):
    def why_not(real, replica, request, head):
        request.cluster, request.epoch, nonce = replica._state.ring.id
        return real(replica, request, head._replace(nonce=nonce))

    _wrap(patch, Replica, "_why_not", why_not)


def taking_changes_in_any_order(patch):
    _after(patch, Replica, "_take", lambda replica, _call: replica.sequences.clear())


def keeping_the_entries_of_former_cells(patch):
    def follow(real, kept, *given, **named):
        real(kept, *given, **named)
        kept.since = [min(since, 1) for since in kept.since]

    _wrap(patch, ReplicaEntries, "follow", follow)
    _returns(patch, ReplicaEntries, "_kept_since", 1)


def with_new_streams_that_empty_nothing(patch):
    patch.setattr(Replicator, "_new_stream", lambda it, replica: Stream(it._shared, replica))


def emptying_a_store_unannounced(patch):
    _returns(patch, Replicator, "_start_all_afresh", None)


def without_tenures(patch):
    _returns(patch, Replica, "_begin_tenure", None)


def filling_during_a_hand_off(patch):
    def fillable(real, filler):
        unaware = copy.copy(filler)
        unaware._recipient = SimpleNamespace(hand_offs=[])
        return real(unaware)

    _wrap(patch, Filler, "_fillable", fillable)


def replicating_unconfirmed_entries(patch):
    patch.setattr(NodeState, "has_confirmed_entries", property(lambda _: True))


def keeping_isolated_members(patch):
    _returns(patch, Isolation, "note", None)


def with_complaints_that_outlast_their_streams(patch):
    for name in ("_pair_by", "_end_all"):
        _during(
            patch, Replicator, name, lambda it: _returns(it, Replicator, "_note_unreachable", None)
        )


def replicated_without_etcd(patch):
    def is_replicated(replicator, real=Replicator.is_replicated.fget):
        with pytest.MonkeyPatch.context() as meanwhile:
            _returns(meanwhile, Session, "is_steady_for", True)
            return real(replicator)

    patch.setattr(Replicator, "is_replicated", property(is_replicated))


def replicated_round_a_cut(patch):
    _returns(patch, Replicas, "_will_be_followed", False)


def waiting_on_an_unreachable_member(patch):
    _wrap(patch, Absences, "may_remove", lambda real, *given: real(*given[:-1]))


def probing_a_last_resort_only_when_due(patch):
    _returns(patch, Delivery, "_has_lost_a_replica", False)


def failing_a_new_suspects_keys_at_once(patch):
    def set_aside(real, delivery, ring, groups, **_):
        return real(delivery, ring, groups, among=list(groups))

    _wrap(patch, Delivery, "_set_aside_suspects", set_aside)


def suspecting_a_member_that_has_rejoined(patch):
    _returns(patch, view, "_has_rejoined", False)


def deleting_without_waiting_for_what_is_inherited(patch):
    _returns(patch, Waiter, "_is_inherited", False)


def inheriting_nothing(patch):
    _returns(patch, Donor, "inherit", None)


def counting_a_replicas_ttl_from_its_arrival(patch):
    def apply(real, replica, kept, head, rows, changes, now):
        return real(replica, kept, head._replace(time=now), rows, changes, now)

    _wrap(patch, Replica, "_apply", apply)
