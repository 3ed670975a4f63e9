"""With replicas, one failure at a time loses no entry and fails no read."""

from rjcache.v1.node_pb2 import OP_FETCH, OP_REPLICATE, OP_SCAN, OP_VIEW
from tests.simulation.cluster import TTL
from tests.simulation.rules import internals
from tests.simulation.rules.pairs import (
    make_it_drop_its_entries,
    needs,
    with_a_replica,
    with_a_third_node,
)
from tests.simulation.rules.stage import Harm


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
    """As an operator would, who first mends the network if the cluster is not replicated."""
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
