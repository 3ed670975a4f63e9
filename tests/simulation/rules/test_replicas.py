"""A home says nothing that its replica could contradict."""

from rjcache.v1.node_pb2 import OP_REPLICATE
from tests.simulation.cluster import FAST, SLOW, TTL
from tests.simulation.rules import internals
from tests.simulation.rules.pairs import (
    make_it_drop_its_entries,
    needs,
    with_a_replica,
    with_a_third_node,
)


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
