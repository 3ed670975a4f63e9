"""The faults. Each says what it has done after every step, and ends by undoing its harm.

They are for use one at a time, on a settled cluster: the promise does not cover every combination.
"""

import itertools
import random
import time
from collections.abc import Callable, Iterator, Sequence

from rjcache._tools.chaos.cluster import ETCD, ProxiedCluster
from rjcache._tools.chaos.proxy import CLIENTS

Steps = Iterator[str]
# Given a node, which those that are not about one ignore.
Fault = Callable[[ProxiedCluster, str], Steps]


def kill_node(cluster: ProxiedCluster, node: str) -> Steps:
    cluster.kill(node)
    yield f"kill -9 {node}"
    yield _removal(cluster, node)
    yield f"{cluster.add_node()} joined"


def freeze_node(cluster: ProxiedCluster, node: str) -> Steps:
    cluster.freeze(node)
    yield f"froze {node}"
    yield _removal(cluster, node)
    _let_writes_land(cluster)
    cluster.thaw(node)
    yield f"thawed {node}"


def drain_node(cluster: ProxiedCluster, node: str) -> Steps:
    cluster.drain(node)
    yield f"drained {node}"
    yield f"{cluster.add_node()} joined"


def join_node(cluster: ProxiedCluster, node: str) -> Steps:
    yield f"{cluster.add_node()} joined"
    cluster.drain(node)
    yield f"drained {node}"


def kill_coordinator(cluster: ProxiedCluster, _: str) -> Steps:
    leader = cluster.leader()
    cluster.kill(leader)
    yield f"kill -9 {leader}, the leader"
    yield f"{cluster.leader()} leads"
    yield f"started {cluster.add_coordinator()}"


def freeze_etcd(cluster: ProxiedCluster, _: str) -> Steps:
    cluster.freeze(ETCD)
    thaw_at = time.monotonic() + 5 * cluster.lease_ttl
    yield "froze all of etcd"
    time.sleep(max(0.0, thaw_at - time.monotonic()))
    cluster.thaw(ETCD)
    yield "thawed etcd"


def kill_etcd_member(cluster: ProxiedCluster, _: str) -> Steps:
    member = cluster.etcd_leader()
    cluster.kill(member)
    yield f"kill -9 {member}, etcd's leader"
    yield f"{cluster.etcd_leader()} leads etcd"
    time.sleep(cluster.lease_ttl)
    cluster.restart_etcd(member)
    yield f"restarted {member}"


def cut_clients_from_node(cluster: ProxiedCluster, node: str) -> Steps:
    cluster.proxy.cut(CLIENTS, node)
    yield f"cut the clients off from {node}"
    time.sleep(cluster.lease_ttl)
    yield _mending(cluster)


def cut_node_from_etcd(cluster: ProxiedCluster, node: str) -> Steps:
    cluster.proxy.cut(node, ETCD)
    yield f"cut {node} off from etcd"
    yield _removal(cluster, node)
    _let_writes_land(cluster)
    yield _mending(cluster)


def cut_node_from_node(cluster: ProxiedCluster, node: str) -> Steps:
    other = next(id for id in cluster.node_ids if id != node)
    cluster.proxy.cut(node, other)
    yield f"cut {node} off from {other}"
    # A settled ring hardly uses the link, but a hand-off needs it.
    cluster.drain(node)
    yield f"drained {node}"
    yield _mending(cluster)
    yield f"{cluster.add_node()} joined"


def cut_node_from_replica(cluster: ProxiedCluster, node: str) -> Steps:
    other = next(id for id in cluster.node_ids if id != node)
    cluster.proxy.cut(node, other)
    yield f"cut {node} off from {other}"
    cluster.wait_for_parting(node, other)
    yield f"{other} keeps no replicas for {node}"
    yield _mending(cluster)


def isolate_node(cluster: ProxiedCluster, node: str) -> Steps:
    for other in (ETCD, *cluster.node_ids):
        cluster.proxy.cut(node, other)
    yield f"cut {node} off from all but the clients"
    yield _removal(cluster, node)
    _let_writes_land(cluster)
    yield _mending(cluster)


def cut_ring_from_etcd(cluster: ProxiedCluster, node: str) -> Steps:
    """The standby then sees only a newcomer in etcd, while the whole old ring serves on."""
    leader = cluster.leader()
    for daemon in (leader, *cluster.node_ids):
        cluster.proxy.cut(daemon, ETCD)
    yield f"cut every node and {leader}, the leader, off from etcd"
    yield f"{cluster.wait_for_leader_after(leader)} leads"
    newcomer = cluster.start_node()
    yield f"started {newcomer}"
    # Time for it to start, and for a leader to give up on the others.
    time.sleep(3 * cluster.lease_ttl)
    yield _mending(cluster)
    cluster.wait_until_whole()
    yield f"{newcomer} joined"
    cluster.drain(node)
    yield f"drained {node}"


FAULTS: tuple[Fault, ...] = (
    kill_node,
    freeze_node,
    drain_node,
    join_node,
    kill_coordinator,
    freeze_etcd,
    kill_etcd_member,
    cut_clients_from_node,
    cut_node_from_etcd,
    cut_node_from_node,
    isolate_node,
    cut_ring_from_etcd,
)
# Each is several failures at once, which may lose entries even with replicas.
_OVERLAPPING = (cut_node_from_node, cut_ring_from_etcd)


def with_replicas(*, overlap: bool) -> list[Fault]:
    chosen = (fault for fault in FAULTS if overlap or fault not in _OVERLAPPING)
    return [*chosen, cut_node_from_replica]


def schedule(rng: random.Random, faults: Sequence[Fault] = FAULTS) -> Iterator[Fault]:
    """Without end, and every fault once before any comes again."""
    return itertools.chain.from_iterable(rng.sample(faults, len(faults)) for _ in itertools.count())


def _removal(cluster: ProxiedCluster, node: str) -> str:
    cluster.wait_for_removal(node)
    return f"{node} is out of the ring"


def _let_writes_land(cluster: ProxiedCluster) -> None:
    """On the new homes, so that what the absent node holds is stale when it returns."""
    time.sleep(cluster.lease_ttl / 2)


def _mending(cluster: ProxiedCluster) -> str:
    cluster.proxy.mend()
    return "mended the links"
