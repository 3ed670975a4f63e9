"""What a home sends its replica for one add to a large collection."""

from collections.abc import Iterator

from benchmarks import servers
from benchmarks.collection_kinds import KINDS, call, check_whole, connected, fill, many, member
from benchmarks.figures import Effort, Figure, check
from benchmarks.replica_cluster import current_ring, pair_of, replicated
from rjcache.testing import LocalCluster

_ADDS = 100
_SENT = "replication_bytes_total"


def measure(effort: Effort) -> Iterator[Figure]:
    size = many(effort)
    with replicated(LocalCluster, effort) as cluster:
        ring, members = current_ring(cluster), {}
        with connected(servers.redis_side(cluster)) as redis:
            for kind in KINDS:
                home, _ = pair_of(ring, kind.name)
                members[kind.name] = fill(redis, kind, kind.name, size)
                before = servers.node_metric(cluster, _SENT, home)
                for number in range(size, size + _ADDS):
                    members[kind.name].append(member(number))
                    added = call(redis, *kind.adding(kind.name, [member(number)]))
                    check(added, kind.added(1, number))
                sent = (servers.node_metric(cluster, _SENT, home) - before) / _ADDS
                whole = sum(map(len, kind.adding(kind.name, members[kind.name])))
                name = f"sent to the replica for an add to a {kind.name} of {size:,}"
                yield Figure(name, sent, "B")
                yield Figure(f"{name}, over all its members", 100 * sent / whole, "%", at_most=1)

        # So little would be no feat if the replicas were wrong.
        cluster.kill(pair_of(ring, KINDS[0].name)[0])
        with connected(servers.redis_side(cluster)) as redis:
            for kind in KINDS:
                check_whole(kind, call(redis, *kind.reading(kind.name)), members[kind.name])
