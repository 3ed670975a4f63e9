"""A home says nothing that its replica could contradict, and a crash loses nothing."""

import functools

from rjcache.v1.node_pb2 import OP_FETCH, OP_REPLICATE, OP_SCAN, OP_VIEW
from tests.simulation.cluster import FAST, SLOW, TTL
from tests.simulation.rules import internals
from tests.simulation.rules.stage import Harm
from tests.simulation.rules.stage import needs as needs_in_any_cluster

needs = functools.partial(needs_in_any_cluster, replicas=True)


def with_a_replica(stage, ttl=None, max_items=None):
    """Returns a home, its replica, and a key that both have."""
    home, replica = stage.start(2, max_items)
    key = stage.key(home)
    home.put(key, "old", ttl)
    assert replica.get_as_replica(key) == "old"
    return home, replica, key


def with_an_unfilled_replica(stage):
    """As `with_a_replica`, but only the home has the key."""
    (home,) = stage.start(1)
    key = stage.key(home)
    home.put(key, "old")
    replica = stage.start_node()
    stage.hold_requests(OP_REPLICATE, to=replica)
    stage.wait_until(lambda: replica.has_ring_of(home, replica))
    stage.wait(TTL / 4)
    return home, replica, key


def with_a_replica_that_moves(stage, meanwhile=lambda _replica: None):
    """Returns a key, its home, its old replica, and a newcomer that the ring names instead."""
    home, replica = stage.start(2)
    keys = [stage.key(home) for _ in range(12)]
    for key in keys:
        home.put(key, "old")
    meanwhile(replica)
    newcomer = stage.start_node()
    stage.wait_until(lambda: home.has_ring_of(home, replica, newcomer))
    key = next(key for key in keys if stage.home_and_replica(key) == (home, newcomer))
    return key, home, replica, newcomer


def make_it_drop_its_entries(stage, node, partner, third):
    """It stays a member, but it is fenced when it hears of a removal, and so trusts nothing."""
    stage.crash(third)
    reads = stage.hold_replies("read", to=node)
    stage.wait_until(lambda: partner.has_ring_of(node, partner))
    stage.wait(TTL / 4)
    reads.release()
    stage.wait_until_replicated()


def with_a_third_node(stage):
    """Returns a home, the replica of a key that both have, another node, and the key."""
    nodes = stage.start(3)
    key = stage.key(nodes[0])
    home, replica = stage.home_and_replica(key)
    home.put(key, "old")
    (third,) = set(nodes) - {home, replica}
    return home, replica, third, key


def with_keys_on_three_nodes(stage):
    """Returns three nodes, and enough keys that one which rejoins is the home of some."""
    nodes = stage.start(3)
    keys = [stage.key(home) for home in nodes * 6]
    for key in keys:
        nodes[0].put(key, "old")
    return *nodes, keys


def rejoin(stage, node, keys):
    """Mends its cut. Returns one of the keys whose home it then is."""
    stage.mend()
    stage.wait_until(lambda: node in stage.members())
    return next(key for key in keys if stage.home_and_replica(key)[0] == node)


# What a home holds back


@needs(internals.answering_writes_at_once)
def test_a_write_is_answered_only_once_the_replica_has_it(stage):
    home, replica, key = with_a_replica(stage)
    stage.hold_requests(OP_REPLICATE, to=replica)
    home.put(key, "new")
    replica.get_as_replica(key)


@needs(internals.answering_gets_at_once)
def test_a_read_of_an_unconfirmed_key_waits(stage):
    home, replica, key = with_a_replica(stage)
    stage.hold_requests(OP_REPLICATE, to=replica)
    has_ended = home.put(key, "new", in_background=True)
    home.get(key)
    replica.get_as_replica(key)
    stage.wait_until(has_ended)


@needs(internals.answering_misses_at_once)
def test_a_miss_after_an_eviction_waits(stage):
    home, replica, key = with_a_replica(stage, max_items=1)
    stage.hold_requests(OP_REPLICATE, to=replica)
    # What is appended never spills, so this evicts the key.
    home.append(stage.key(home))
    home.get(key)
    replica.get_as_replica(key)


@needs(internals.leaving_expiry_to_each_clock, internals.answering_misses_at_once)
def test_a_miss_after_an_expiry_waits_as_the_replicas_clock_may_be_slower(stage):
    stage.set_clocks(a=FAST, b=SLOW)
    home, replica, key = with_a_replica(stage, ttl=5)
    stage.wait(5 / FAST - 0.1)
    stage.hold_requests(OP_REPLICATE, to=replica)
    stage.wait(0.1)
    home.get(key)
    replica.get_as_replica(key)


@needs(internals.answering_a_clear_at_once)
def test_the_deletion_of_a_prefix_is_answered_only_once_the_replica_has_it(stage):
    home, replica, key = with_a_replica(stage)
    stage.hold_requests(OP_REPLICATE, to=replica)
    home.delete_prefix("k", covering=key)
    replica.get_as_replica(key)


@needs(internals.clearing_only_at_the_home)
def test_a_replica_deletes_the_prefix_too(stage):
    home, replica, key = with_a_replica(stage)
    home.delete_prefix("k", covering=key)
    replica.get_as_replica(key)


@needs(internals.answering_misses_at_once)
def test_a_miss_under_an_unconfirmed_prefix_waits(stage):
    home, replica, key = with_a_replica(stage)
    stage.hold_requests(OP_REPLICATE, to=replica)
    home.delete_prefix("k", covering=key, in_background=True)
    home.get(key)
    replica.get_as_replica(key)


@needs(internals.lending_what_is_unconfirmed)
def test_an_unconfirmed_value_is_not_lent(stage):
    home, replica, key = with_a_replica(stage)
    home.lend(key)
    stage.hold_requests(OP_REPLICATE, to=replica)
    has_ended = home.put(key, "new", in_background=True)
    replica.get_as_borrower(key)
    replica.get_as_replica(key)
    stage.wait_until(has_ended)


@needs(internals.giving_near_copies_of_what_is_unconfirmed)
def test_an_unconfirmed_value_goes_to_no_near_cache(stage):
    home, replica, key = with_a_replica(stage)
    reader = stage.client("reader", via=home, near=True)
    stage.hold_requests(OP_REPLICATE, to=replica)
    has_ended = home.put(key, "new", in_background=True)
    reader.get(key)
    replica.get_as_replica(key)
    stage.wait_until(has_ended)


# When a pairing ends


@needs(
    internals.changing_replicas_before_the_barrier,
    internals.with_no_barrier_for_a_home_that_gains_no_cell,
)
def test_a_home_goes_on_without_its_replica_only_after_the_barrier(stage):
    key, home, old_replica, _ = with_a_replica_that_moves(stage, meanwhile=stage.cut_from_etcd)
    home.put(key, "new")
    old_replica.get_as_replica(key)


@needs(internals.with_no_fence_for_a_replica)
def test_a_replica_answers_only_while_its_fence_is_open(stage):
    home, replica, key = with_a_replica(stage)
    stage.cut(replica, home, stage.etcd, stage.leader)
    stage.wait_until(lambda: home.has_ring_of(home) and home.is_settled())
    home.put(key, "new")
    replica.get_as_replica(key)


@needs(internals.taking_changes_for_any_ring)
def test_a_replica_that_has_taken_over_refuses_the_old_stream(stage):
    home, replica, key = with_a_replica(stage)
    # It goes on serving on the vouches that it has.
    stage.cut_from_etcd(home)
    stage.wait_until(lambda: replica.has_ring_of(replica))
    home.put(key, "new")
    assert replica.get(key) == "old"


@needs(internals.keeping_the_entries_of_former_cells)
def test_a_cell_that_comes_back_to_a_replica_does_not_bring_its_old_entries(stage):
    key, home, replica, newcomer = with_a_replica_that_moves(stage)
    stage.wait_until_replicated()
    home.delete(key)
    stage.crash(newcomer)
    stage.wait_until(lambda: replica.has_ring_of(home, replica))
    replica.get_as_replica(key)


# What a replica may say


@needs(internals.with_misses_from_a_replica)
def test_a_replica_answers_only_hits(stage):
    home, replica, key = with_an_unfilled_replica(stage)
    replica.get_as_replica(key)
    assert home.get(key) == "old"


@needs(internals.with_misses_before_the_barrier)
def test_a_replica_that_takes_over_gives_no_miss_before_the_barrier(stage):
    home, replica, key = with_an_unfilled_replica(stage)
    stage.cut_from_etcd(home)
    stage.wait_until(lambda: replica.has_ring_of(replica))
    replica.get(key, in_background=True)
    assert home.get(key) == "old"


@needs(internals.replicating_unconfirmed_entries)
def test_a_home_that_slept_fills_no_replica_until_it_has_a_witness(stage):
    a, b = stage.start(2)
    keys, backup = [stage.key(home=a) for _ in range(12)], stage.back_up()
    for key in keys:
        a.put(key, "old")
    stage.freeze(a, b)
    heir = stage.replace_ring()
    for key in keys:
        heir.put(key, "new")
    stage.crash(heir, stage.leader)
    stage.restore(backup)
    newcomer, leader = stage.start_node(), stage.start_coordinator()
    stage.wait_until(lambda: stage.leader == leader)
    stage.thaw(a, b)
    stage.wait_until(lambda: newcomer.has_ring_of(a, b, newcomer))
    key = next(key for key in keys if stage.home_and_replica(key) == (a, newcomer))
    stage.wait(TTL / 4)
    newcomer.get_as_replica(key)


@needs(internals.taking_changes_in_any_order)
def test_a_message_that_was_overtaken_is_refused(stage):
    home, replica = stage.start(2)
    key, late = stage.key(home), stage.hold_requests(OP_REPLICATE, to=replica, by=home)
    home.put(key, "old", in_background=True)
    late.wait_for_one()
    # The home gives up on that message, and makes another.
    stage.wait_until(replica.has_replica_entries)
    stage.wait_until_replicated()
    assert home.get(key) == "old"
    home.put(key, "new")
    late.release()
    replica.get_as_replica(key)


@needs(internals.counting_a_replicas_ttl_from_its_arrival)
def test_the_time_that_a_change_spent_on_its_way_counts_against_its_ttl(stage):
    home, replica, key = with_a_replica(stage, ttl=1)
    slow = stage.hold_requests(OP_REPLICATE, to=replica)
    # This keeps the expiry, and sends the entry again.
    home.append(key, in_background=True)
    stage.wait(0.3)
    slow.release()
    stage.crash(home)
    replica.keep_getting(key, 1)


# When one of the two drops its entries


@needs(internals.with_new_streams_that_empty_nothing)
def test_a_home_that_has_dropped_its_entries_empties_its_replicas(stage):
    home, replica, third, key = with_a_third_node(stage)
    make_it_drop_its_entries(stage, home, replica, third)
    assert home.get(key) is None
    replica.get_as_replica(key)


@needs(internals.emptying_a_store_unannounced)
def test_so_does_one_that_runs_out_of_generations(stage):
    home, replica, key = with_a_replica(stage)
    internals.use_up_generations(home)
    home.delete_prefix("other", covering="other")
    assert home.get(key) is None
    replica.get_as_replica(key)


# What keeps an entry through a crash


def crash_and_read(stage, home, replica, key):
    stage.crash(home)
    stage.wait_until(lambda: replica.has_ring_of(replica) and replica.is_settled())
    replica.get(key)


@needs(internals.inheriting_nothing, against=Harm.LOST_ENTRY)
def test_a_replica_takes_over_with_its_entries(stage):
    crash_and_read(stage, *with_a_replica(stage))


@needs(internals.deleting_without_waiting_for_what_is_inherited, against=Harm.DENIED_ENTRY)
def test_a_delete_waits_for_the_entries_that_a_replica_takes_over(stage):
    home, replica, key = with_a_replica(stage)
    stage.hold_requests(OP_SCAN, to=replica)
    stage.hold_requests(OP_FETCH, to=replica)
    stage.crash(home)
    stage.wait_until(lambda: replica.has_ring_of(replica))
    replica.delete(key)


@needs(internals.keeping_isolated_members, against=Harm.LOST_ENTRY)
def test_a_member_that_reaches_only_etcd_is_replaced_by_its_replicas(stage):
    home, replica, third, key = with_a_third_node(stage)
    stage.cut(home, replica, third, stage.leader)
    stage.wait(3 * TTL)
    stage.crash(home)
    stage.wait_until(lambda: replica.has_ring_of(replica, third) and replica.is_settled())
    replica.get(key)


@needs(internals.without_tenures, against=Harm.LOST_ENTRY)
def test_a_replica_that_has_dropped_its_entries_is_filled_again(stage):
    home, replica, third, key = with_a_third_node(stage)
    make_it_drop_its_entries(stage, replica, home, third)
    crash_and_read(stage, home, replica, key)


@needs(internals.filling_during_a_hand_off, against=Harm.LOST_ENTRY)
def test_a_replica_is_filled_only_after_its_homes_hand_off(stage):
    (donor,) = stage.start(1)
    key = stage.key(donor, moves_on_join=True)
    donor.put(key, "old")
    home = stage.start_node()
    entries = stage.hold_replies(OP_SCAN, to=home)
    entries.wait_for_one()
    stage.wait(0.3)
    entries.release()
    stage.wait_until_replicated()
    crash_and_read(stage, home, donor, key)


@needs(
    internals.with_complaints_that_outlast_their_streams,
    given=[internals.streams_are_seldom_looked_at],
    against=Harm.LOST_ENTRY,
)
def test_a_member_that_rejoins_is_not_removed_for_its_old_complaints(stage):
    a, b, c, keys = with_keys_on_three_nodes(stage)
    stage.cut(a, b, c, stage.leader, stage.etcd)
    stage.wait(3 * TTL)
    # So far, only etcd hears from it again.
    slow = [stage.hold_requests(OP_REPLICATE, to=each, by=a) for each in (b, c)]
    slow.append(stage.hold_requests("report", to=stage.leader, by=a))
    key = rejoin(stage, a, keys)
    stage.wait(TTL / 8)
    for each in slow:
        each.release()
    stage.wait_until_replicated()
    b.get(key)


# When nodes may say that they are replicated


def crash_once_replicated(stage, *nodes):
    """As an operator would, who mends the network first only if the cluster says so."""
    if not stage.cluster.is_replicated():
        stage.mend()
        stage.wait_until_replicated()
    stage.crash(*nodes)
    stage.wait(3 * TTL)


@needs(internals.replicated_without_etcd, against=Harm.LOST_ENTRY)
def test_not_while_one_has_lost_etcd(stage):
    home, replica, third, key = with_a_third_node(stage)
    stage.cut_from_etcd(replica)
    stage.wait(TTL / 2)
    crash_once_replicated(stage, home)
    third.get(key)


@needs(internals.replicated_round_a_cut, against=Harm.LOST_ENTRY)
def test_not_while_a_cut_keeps_both_copies_in_one_zone(stage):
    stage.set_zones("east", "west")
    home, replica, neighbour, key = with_a_third_node(stage)
    stage.cut(home, replica)
    stage.wait(3 * TTL)
    crash_once_replicated(stage, home, neighbour)
    replica.get(key)


# What keeps calls from failing


@needs(internals.waiting_on_an_unreachable_member, against=Harm.FAILED_CALL)
def test_writes_do_not_wait_on_a_lapsed_replica_that_takes_no_changes(stage):
    home, replica, _, key = with_a_third_node(stage)
    stage.hold_requests(OP_REPLICATE, to=replica)
    stage.cut_from_etcd(replica)
    home.put(key, "held")
    # A TTL for it to be listed as unreachable, and one for the vouches that it was given to end.
    stage.wait(2 * TTL)
    home.put(key, "new")


@needs(internals.suspecting_a_member_that_has_rejoined, against=Harm.FAILED_CALL)
def test_a_client_that_missed_a_members_removal_trusts_it_once_it_has_rejoined(stage):
    a, b, c, keys = with_keys_on_three_nodes(stage)
    reader = stage.client("reader", via=c)
    stage.cut(a, reader, b, c, stage.leader, stage.etcd)
    reader.keep_getting(keys[0], 0.75 * TTL)
    stage.wait_until(lambda: a not in stage.members())
    key = rejoin(stage, a, keys)
    stage.hold_requests(OP_REPLICATE, to=stage.home_and_replica(key)[1], by=a)
    stage.wait(TTL / 4)
    # Its replica is empty, and a probe of it would be slow.
    stage.hold_requests(OP_VIEW, to=a, by=reader)
    reader.get(key)


@needs(internals.probing_a_last_resort_only_when_due, against=Harm.FAILED_CALL)
def test_a_home_that_was_down_is_asked_again_once_its_replica_fails(stage):
    home, replica, key = with_a_replica(stage)
    reader = stage.client("reader", via=replica)
    stage.cut(home, reader)
    reader.keep_getting(key, 0.75 * TTL)
    stage.mend()
    stage.crash(replica)
    reader.get(key)


@needs(
    internals.failing_a_new_suspects_keys_at_once,
    given=[internals.one_value_to_a_reply],
    against=Harm.FAILED_CALL,
)
def test_a_home_that_dies_during_a_batch_has_its_replicas_asked(stage):
    a, b, c, keys = with_keys_on_three_nodes(stage)
    by_pair = {stage.home_and_replica(key): key for key in keys}
    reader = stage.client("reader", via=c)
    stage.cut(a, reader)
    batch = [by_pair[a, b], by_pair[b, a], by_pair[b, c]]
    has_ended = reader.get_last_of(batch, in_background=True)
    stage.mend()
    # It still owes the last key. The reader learns of the crash when it asks b as a's replica.
    stage.crash(b)
    stage.wait_until(has_ended)
