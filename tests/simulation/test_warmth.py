"""Safety alone could be had by always missing. These are the cases that must stay warm."""

import pytest

from rjcache._core import limits
from rjcache_node.core.handoff import donor
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.membership import drain
from rjcache_node.core.state.entries import Entries
from tests.simulation.cluster import TTL
from tests.simulation.scenario import started
from tests.simulation.workload import Workload

KEPT = {f"kept {number}": f"value {number}" for number in range(60)}
SEEDS = pytest.mark.parametrize("seed", range(5))


def call(cluster, operation):
    """Run one operation of a new client to its end."""
    process, cache = cluster.client("visitor")
    results = []
    process.spawn(operation(cache), then=results.append)
    assert cluster.kernel.run_until(lambda: results, within=10, step=0.005)
    return results[0]


def fill(cluster):
    for key, value in KEPT.items():
        call(cluster, lambda cache: cache.put(key, value, None))  # noqa: B023


def read_back(cluster):
    return call(cluster, lambda cache: cache.get_many(KEPT))


def spilled(cluster):
    places = [call(cluster, lambda cache: cache.locate(key)) for key in KEPT]  # noqa: B023
    return sum(place.home != place.holder for place in places)


@SEEDS
def test_replacing_every_node_loses_nothing_spilled_or_not(seed):
    with started(seed, nodes=4, max_items=18) as cluster:
        fill(cluster)
        assert spilled(cluster)
        cluster.max_items = 100
        for old in cluster.nodes:
            cluster.start_node()
            cluster.settle()
            cluster.drain(old)
            cluster.kernel.run_for(0.01)
            cluster.settle()
        assert read_back(cluster) == KEPT


@SEEDS
def test_planned_changes_cause_no_error_even_all_at_once(seed):
    with started(seed, nodes=4) as cluster:
        workload = Workload(cluster, clients=4)
        for old in cluster.nodes[:3]:
            cluster.drain(old)
            cluster.start_node()
        cluster.kernel.run_for(0.01)
        cluster.settle()
        assert workload.errors == []


@SEEDS
@pytest.mark.parametrize("nodes", [1, 3])
def test_an_etcd_outage_costs_nothing(seed, nodes):
    with started(seed, nodes) as cluster:
        fill(cluster)
        epoch = cluster.ring.id
        cluster.etcd.process.freeze()
        for _ in range(25):
            cluster.kernel.run_for(TTL / 5)
            assert read_back(cluster) == KEPT
        cluster.etcd.process.thaw()
        for _ in range(15):
            cluster.kernel.run_for(TTL / 5)
            assert read_back(cluster) == KEPT
        assert cluster.ring.id == epoch


@SEEDS
def test_a_node_whose_fence_closed_keeps_its_entries_if_all_vouch(seed):
    with started(seed) as cluster:
        fill(cluster)
        paused = [cluster.nodes[0].process, cluster.coordinators[0].process]
        for process in paused:
            process.freeze()
        cluster.kernel.run_for(2 * TTL)
        assert cluster.nodes[0].daemon.describe().state == "fenced"
        for process in paused:
            process.thaw()
        cluster.settle()
        assert read_back(cluster) == KEPT


@SEEDS
def test_a_ring_cut_off_from_etcd_is_not_replaced_while_it_reports(seed):
    with started(seed) as cluster:
        fill(cluster)
        cluster.wires.cuts.append(({each.process.name for each in cluster.nodes}, {"etcd"}))
        cluster.kernel.run_for(2 * TTL)
        newcomer = cluster.start_node()
        cluster.kernel.run_for(4 * TTL)
        assert not newcomer.daemon.state.in_ring
        assert read_back(cluster) == KEPT
        cluster.wires.cuts.clear()
        cluster.settle()


@SEEDS
def test_the_first_node_dying_with_the_leader_costs_only_its_share(seed):
    with started(seed, nodes=1) as cluster:
        founder, leader = cluster.nodes[0], cluster.coordinators[0]
        cluster.start_node()
        cluster.settle()
        fill(cluster)
        homes = {key: call(cluster, lambda cache: cache.locate(key)).home for key in KEPT}  # noqa: B023
        founder.process.kill()
        leader.process.kill()
        cluster.start_coordinator()
        cluster.settle()
        assert set(read_back(cluster)) == {
            key for key in KEPT if homes[key] != founder.process.name
        }


@SEEDS
def test_a_value_too_large_for_its_new_home_is_never_cut_short(seed):
    with started(seed, nodes=4, max_items=18) as cluster:
        fill(cluster)
        old_nodes, cluster.max_value = cluster.nodes, 3
        cluster.start_node()
        cluster.settle()
        for old in old_nodes:
            cluster.drain(old)
            cluster.kernel.run_for(0.01)
            cluster.settle()
            assert read_back(cluster).items() <= KEPT.items()


@SEEDS
def test_a_drain_ends_though_the_homes_of_its_copies_are_out_of_reach(seed):
    with started(seed, nodes=4, max_items=18) as cluster:
        fill(cluster)
        places = [call(cluster, lambda cache: cache.locate(key)) for key in KEPT]  # noqa: B023
        home, holder = next(place for place in places if place.home != place.holder)
        cluster.wires.cuts.append(({holder}, {home}))
        leaving = cluster.wires.listeners[holder]
        cluster.drain(leaving)
        assert cluster.kernel.run_until(lambda: not leaving.process.is_alive, within=6 * TTL)


@SEEDS
@pytest.mark.parametrize("room", [0, 30], ids=["no value fits", "a few fit"])
def test_values_that_do_not_fit_in_a_scan_are_fetched_after_it(seed, room, monkeypatch):
    monkeypatch.setattr(donor, "BATCH_BYTES", room)
    with started(seed, nodes=1) as cluster:
        fill(cluster)
        newcomer = cluster.start_node()
        cluster.settle()
        moved = newcomer.daemon.entries.store.items
        assert 0 < moved == len(KEPT) - cluster.nodes[0].daemon.entries.store.items
        assert read_back(cluster) == KEPT


@SEEDS
def test_a_drain_reads_its_copies_a_batch_at_a_time(seed, monkeypatch):
    async def move(self, copies):
        batches.append(len(copies))
        return await real_move(self, copies)

    batches, real_move = [], drain.Drain._move
    monkeypatch.setattr(drain.Drain, "_move", move)
    monkeypatch.setattr(limits, "BATCH_BYTES", len("value 10"))
    with started(seed, nodes=1, max_items=10) as cluster:
        cluster.max_items = 100
        holder = cluster.start_node()
        cluster.settle()
        fill(cluster)
        cluster.start_node()
        cluster.settle()
        cluster.drain(holder)
        cluster.kernel.run_for(0.01)
        cluster.settle()
        assert read_back(cluster) == KEPT
    assert len(batches) > 5
    assert set(batches) == {1}


@pytest.mark.parametrize("step", [(Recipient, "_install_all"), (Entries, "_purge_from")])
def test_a_join_outlasts_a_step_that_gets_no_memory(step, monkeypatch):
    def fail_once(*_):
        monkeypatch.undo()
        raise MemoryError

    with started(0, nodes=1) as cluster:
        fill(cluster)
        monkeypatch.setattr(*step, fail_once)
        cluster.start_node()
        cluster.settle()
        assert getattr(*step) is not fail_once
        assert sum(node.entries.store.items for _, node in cluster.nodes) == len(KEPT)
        assert read_back(cluster) == KEPT
