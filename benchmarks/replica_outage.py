"""What callers see while one node of four is dead, frozen or cut off."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator

from benchmarks import replica_counting as counting
from benchmarks.figures import Effort, Figure, is_quick
from benchmarks.replica_cluster import PATIENCE, current_ring, keys_where, replicated
from rjcache import Client, Unavailable
from rjcache._tools.chaos.cluster import ETCD, ClusterForLoad
from rjcache._tools.chaos.proxy import CLIENTS
from rjcache.testing import LocalCluster

_KEYS = 12
_HOME, _REPLICA, _NEITHER = "its own keys", "keys that it is the replica of", "other keys"
# Seconds. The SDK's default.
_TIMEOUT = 1.0


def measure(effort: Effort) -> Iterator[Figure]:
    with replicated(LocalCluster, effort) as cluster:
        yield from _outage(cluster, "SIGSTOP", cluster.freeze)
        if is_quick(effort):
            return
        cluster.thaw(cluster.node_ids[-1])
        cluster.wait_stable(PATIENCE)
        yield from _outage(cluster, "kill -9", cluster.kill)
    with replicated(ClusterForLoad, effort) as proxied:

        def partition(node: str) -> None:
            for other in (CLIENTS, ETCD, *proxied.node_ids, *proxied._coordinators):
                proxied.proxy.cut(node, other)

        yield from _outage(proxied, "partition", partition)


def _outage(cluster: LocalCluster, fault: str, lose: Callable[[str], None]) -> Iterator[Figure]:
    victim, ring = cluster.node_ids[-1], current_ring(cluster)
    at_victim = keys_where(ring, lambda home, _: home == victim, 2 * _KEYS)
    settled = at_victim[_KEYS:]
    written = {
        _HOME: at_victim[:_KEYS],
        _REPLICA: keys_where(ring, lambda _, replica: replica == victim, _KEYS),
        _NEITHER: keys_where(ring, lambda *pair: victim not in pair, _KEYS),
    }
    with contextlib.ExitStack() as stack:

        def client() -> Client:
            """One each, so that none learns of the fault from another."""
            return stack.enter_context(Client(cluster.url, strict=True))

        reader = client()
        reader.put_many(dict.fromkeys(settled, 1))
        reads = stack.enter_context(
            counting.calling(lambda name: reader.get(name) or 0, settled, (Unavailable,))
        )
        writes = {
            whose: stack.enter_context(counting.calling(client().incr, keys, (Unavailable,)))
            for whose, keys in written.items()
        }
        lost_at = time.monotonic()
        lose(victim)
        since = time.monotonic()
        for calls in (*writes.values(), reads):
            counting.wait_until_back(calls, since, _KEYS)

    for whose in (_HOME, _REPLICA):
        away = counting.time_away(writes[whose], lost_at)
        failures = [call.seconds for call in counting.failed(writes[whose])]
        name = f"{fault}: writes of {whose}"
        yield Figure(f"{name}, time away", away, "s", at_most=cluster._lease_ttl + 1)
        yield Figure(
            f"{name}, median failure", 1000 * statistics.median(failures), "ms", at_most=50
        )
        yield Figure(f"{name}, slowest failure", 1000 * max(failures), "ms")
    others = writes[_NEITHER]
    name = f"{fault}: writes of {_NEITHER}"
    yield Figure(f"{name}, failed", len(counting.failed(others)), "", at_most=0)
    yield Figure(f"{name}, slowest", 1000 * max(call.seconds for call in others), "ms", at_most=50)
    name = f"{fault}: reads of its settled keys"
    yield Figure(f"{name}, missed or failed", sum(not call.found for call in reads), "", at_most=0)
    slowest = max(call.seconds for call in reads)
    yield Figure(f"{name}, slowest", 1000 * slowest, "ms", at_most=1000 * _TIMEOUT)
    lost = sum(map(counting.lost_writes, writes.values()))
    yield Figure(f"{fault}: acknowledged writes lost", lost, "", at_most=0)
