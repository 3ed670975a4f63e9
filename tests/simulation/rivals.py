"""Scripts that set an old ring against a new one. Each gets a settled cluster under load."""

from rjcache.v1.node_pb2 import OP_VOUCH
from rjcache_node.core.state.calls import Operation
from tests.simulation.cluster import TTL
from tests.simulation.etcd import EMPTY


def on(nodes, coordinators=1):
    def mark(script):
        script.nodes, script.coordinators = nodes, coordinators
        return script

    return mark


def cut_from_etcd(cluster, *daemons):
    cluster.wires.cuts.append(({each.process.name for each in daemons}, {"etcd"}))


def freeze(*daemons):
    for each in daemons:
        each.process.freeze()


def thaw(*daemons):
    for each in daemons:
        each.process.thaw()


def kill(*daemons):
    for each in daemons:
        each.process.kill()


def wait(cluster, condition):
    assert cluster.kernel.run_until(condition, 10 * TTL, step=0.001), "\n".join(cluster.timeline)


def replace_all(cluster):
    """With one newcomer, which then takes writes for a while."""
    heir = cluster.start_node()
    wait(cluster, lambda: heir.daemon.is_ready() and len(cluster.ring.members) == 1)
    cluster.kernel.run_for(2 * TTL)
    return heir


@on(nodes=3, coordinators=2)
def the_ring_and_its_leader_lose_etcd(cluster):
    cut_from_etcd(cluster, cluster.leader, *cluster.nodes)
    cluster.kernel.run_for(2 * TTL)
    cluster.start_node()


@on(nodes=1)
def a_ring_of_one_wakes_to_a_restored_etcd(cluster):
    backup, (sleeper,) = cluster.etcd.backup(), cluster.nodes
    freeze(sleeper)
    kill(replace_all(cluster), *cluster.coordinators)
    cluster.restore_etcd(backup)
    thaw(sleeper)


@on(nodes=3)
def a_removed_node_wakes_while_the_others_have_lost_etcd(cluster):
    backup, (sleeper, *others) = cluster.etcd.backup(), cluster.nodes
    freeze(sleeper)
    wait(cluster, lambda: len(cluster.ring.members) == 2)
    cluster.kernel.run_for(2 * TTL)
    cut_from_etcd(cluster, *others)
    kill(*cluster.coordinators)
    cluster.restore_etcd(backup)
    cluster.start_coordinator()
    thaw(sleeper)


@on(nodes=2)
def a_member_was_awake_when_its_ring_was_replaced(cluster):
    backup, (sleeper, awake) = cluster.etcd.backup(), cluster.nodes
    freeze(sleeper)
    cut_from_etcd(cluster, awake)
    kill(replace_all(cluster), *cluster.coordinators)
    cluster.restore_etcd(backup)
    cluster.wires.cuts.clear()
    thaw(sleeper)


@on(nodes=2)
def a_newcomer_wakes_to_a_ring_that_has_dropped_it_since(cluster):
    others, (leader,), sleeper = cluster.nodes, cluster.coordinators, cluster.start_node()
    wait(cluster, lambda: len(cluster.ring.members) == 3)
    freeze(sleeper, leader)
    cluster.kernel.run_for(TTL / 4)
    backup = cluster.etcd.backup()
    thaw(leader)
    wait(cluster, lambda: len(cluster.ring.members) == 2)
    cluster.kernel.run_for(TTL)
    cut_from_etcd(cluster, *others)
    kill(leader)
    cluster.restore_etcd(backup)
    thaw(sleeper)


@on(nodes=2)
def a_newcomer_joins_a_ring_that_was_replaced_in_its_sleep(cluster):
    backup, sleepers = cluster.etcd.backup(), cluster.nodes
    freeze(*sleepers)
    kill(replace_all(cluster), *cluster.coordinators)
    cluster.restore_etcd(backup)
    cluster.start_node()
    leader = cluster.start_coordinator()
    wait(cluster, lambda: cluster.leader == leader)
    thaw(*sleepers)


@on(nodes=1)
def only_the_leader_knows_of_the_newer_ring(cluster):
    backup, (sleeper,) = cluster.etcd.backup(), cluster.nodes
    freeze(sleeper)
    cut_from_etcd(cluster, replace_all(cluster))
    cluster.restore_etcd(backup)
    thaw(sleeper)


@on(nodes=1)
def only_a_former_member_knows_of_the_ring(cluster):
    (former,) = cluster.nodes
    freeze(former)
    heir = replace_all(cluster)
    kill(*cluster.coordinators)
    thaw(former)
    wait(cluster, lambda: former.daemon.state.ring.id == cluster.ring.id)
    cut_from_etcd(cluster, heir)
    cluster.restore_etcd(EMPTY)
    cluster.start_coordinator()


@on(nodes=1)
def only_a_node_that_looks_new_knows_of_the_ring(cluster):
    kill(*cluster.coordinators, *cluster.nodes)
    heir = cluster.start_node()
    cluster.kernel.run_for(2 * TTL)
    # It has the heir's registration, and no leader's for the next one to wait out.
    backup = cluster.etcd.backup()
    leader = cluster.start_coordinator()
    wait(cluster, lambda: heir.daemon.is_ready() and len(cluster.ring.members) == 1)
    cluster.kernel.run_for(2 * TTL)
    cut_from_etcd(cluster, heir)
    kill(leader)
    cluster.restore_etcd(backup)
    cluster.start_coordinator()
    cluster.kernel.run_for(2 * TTL)
    cluster.start_node()


def begin_another_cluster(cluster, nodes):
    """With daemons that have never seen the present one, whose own are frozen."""
    freeze(*cluster.nodes, *cluster.coordinators)
    cluster.restore_etcd(EMPTY)
    leader, heirs = cluster.start_coordinator(), [cluster.start_node() for _ in range(nodes)]
    wait(cluster, lambda: all(each.daemon.is_ready() for each in heirs))
    cluster.kernel.run_for(2 * TTL)
    return leader, heirs


@on(nodes=1)
def etcd_is_restored_to_a_cluster_that_the_leader_never_saw(cluster):
    backup = cluster.etcd.backup()
    kill(*cluster.nodes)
    _, heirs = begin_another_cluster(cluster, nodes=1)
    cut_from_etcd(cluster, *heirs)
    cluster.restore_etcd(backup)
    cluster.start_node()


@on(nodes=1)
def etcd_is_restored_to_a_cluster_that_no_member_ever_saw(cluster):
    backup, sleepers = cluster.etcd.backup(), [*cluster.nodes, *cluster.coordinators]
    freeze(*sleepers)
    cluster.kernel.run_for(TTL)
    leader, heirs = begin_another_cluster(cluster, nodes=2)
    cut_from_etcd(cluster, *heirs)
    cluster.kernel.run_for(TTL)
    kill(leader)
    cluster.restore_etcd(backup)
    cluster.wires.cuts.clear()
    cut_from_etcd(cluster, heirs[1])
    thaw(*sleepers)


@on(nodes=3)
def a_sleeper_of_the_first_release_vouches(cluster):
    sleepers = cluster.nodes
    freeze(*sleepers)
    newcomer = cluster.start_node()
    wait(cluster, lambda: len(cluster.ring.members) == 4)
    backup = cluster.etcd.backup()
    freeze(newcomer)
    kill(replace_all(cluster), *cluster.coordinators)
    cluster.restore_etcd(backup)
    thaw(newcomer, *sleepers)

    def vouch_without_saying_when_it_woke(call):
        reply = vouch.serve(call)
        reply.ClearField("paused_ago")
        return reply

    operations = sleepers[0].daemon.handler.operations
    vouch, operations[OP_VOUCH] = operations[OP_VOUCH], Operation(vouch_without_saying_when_it_woke)


@on(nodes=3)
def etcd_is_restored_again_to_a_later_backup(cluster):
    earlier, (dropped, *sleepers) = cluster.etcd.backup(), cluster.nodes
    cut_from_etcd(cluster, dropped)
    wait(cluster, lambda: len(cluster.ring.members) == 2)
    later = cluster.etcd.backup()
    freeze(dropped, *sleepers)
    heir = replace_all(cluster)
    cut_from_etcd(cluster, heir)
    kill(*cluster.coordinators)
    cluster.restore_etcd(earlier)
    thaw(*sleepers)
    cluster.kernel.run_for(TTL / 2)
    cluster.restore_etcd(later)
    cluster.kernel.run_for(4 * TTL)
    # The next leader could not know of it, which is another case.
    kill(heir)


@on(nodes=3)
def a_former_member_serves_in_a_ring_that_the_leader_never_saw(cluster):
    former, *others = cluster.nodes
    leader = cluster.leader
    freeze(former)
    wait(cluster, lambda: len(cluster.ring.members) == 2)
    cluster.kernel.run_for(2 * TTL)
    backup = cluster.etcd.backup()
    freeze(leader)
    kill(*others)
    cluster.start_coordinator()
    thaw(former)
    wait(cluster, lambda: len(cluster.ring.members) == 1 and former.daemon.is_ready())
    cluster.kernel.run_for(2 * TTL)
    cut_from_etcd(cluster, former)
    kill(*(each for each in cluster.coordinators if each.process is not leader.process))
    cluster.restore_etcd(backup)
    thaw(leader)
    cluster.start_node()
    cluster.kernel.run_for(4 * TTL)
