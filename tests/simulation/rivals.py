"""Scripts that set an old ring against a new one. Each gets a settled cluster under load."""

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
