"""What a thousand members cost a router, the coordinator and etcd."""

import asyncio
import statistics
import timeit
from collections.abc import Callable, Iterator, Sequence

import uvloop

from benchmarks import servers
from benchmarks.figures import Effort, Figure, key
from rjcache._core.cluster.registry import Registry
from rjcache._core.cluster.ring import DEFAULT_CELLS, Member, Ring
from rjcache._net.access import Access
from rjcache._net.etcd import AsyncEtcd
from rjcache.testing import LocalCluster
from rjcache.v1.control_pb2 import Load
from rjcache_coordinator.core.load_table import judge
from rjcache_node.outgoing import LoadReporter

_MEMBERS = 1000
_STREAMS = 100


def measure(effort: Effort) -> Iterator[Figure]:
    members = [
        Member(f"rjcache-node-{n}", 2**63 + n, f"127.0.{n // 250}.{n % 250}:7400", "", lease_ttl=5)
        for n in range(_MEMBERS)
    ]
    small, large = (Ring.first(1, some, DEFAULT_CELLS) for some in (members[:3], members[:-1]))
    keys = [key(number).encode() for number in range(10_000)]

    def route(ring: Ring) -> float:
        return timeit.timeit(lambda: list(map(ring.home, keys)), number=1)

    ratio = statistics.median(route(large) / route(small) for _ in range(effort.rounds))
    yield Figure("routing time, 1,000 members / 3", ratio, "x")
    change = _median_ms(lambda: Ring.decode(large.successor(members, 2).encoded), effort)
    yield Figure("deal, encode and load a ring of 1,000", change, "ms", at_most=100)
    yield Figure("size of that ring", len(large.successor(members, 2).encoded) / 1024, "KiB")
    loads = [Load(incarnation=m.incarnation, bytes=2**28, max_memory=2**30) for m in members]
    judging = _median_ms(lambda: judge(loads, 0.25, settled=True), effort)
    yield Figure("judge 1,000 loads", judging, "ms")
    with LocalCluster(1) as cluster:
        yield from uvloop.run(_control_plane(cluster, loads[:_STREAMS], min(effort.rounds + 1, 10)))


def _median_ms(work: Callable[[], object], effort: Effort) -> float:
    return statistics.median(timeit.repeat(work, number=1, repeat=effort.rounds)) * 1000


async def _control_plane(
    cluster: LocalCluster, loads: Sequence[Load], heartbeats: int
) -> list[Figure]:
    """Stand-ins for nodes do to a real coordinator and a real etcd what each node does."""
    etcd = AsyncEtcd([cluster.etcd_url.split("/")[2]], timeout=10)
    registry = Registry(etcd, "default")
    leader = (await registry.read_all()).leader
    assert leader is not None, "a stable cluster has a leader"
    reporters = [LoadReporter(Access()) for _ in loads]

    async def report() -> None:
        await asyncio.gather(
            *map(LoadReporter.report, reporters, [leader.address] * len(loads), loads)
        )

    async def renew(lease: int) -> None:
        await etcd.renew(lease)
        await registry.read_for("node-0")

    await report()
    leases = [await etcd.grant(60) for _ in loads]
    pids = [cluster.pid("coordinator")], [cluster.pid("etcd")]
    before = [servers.cpu_seconds(pid) for pid in pids]
    for _ in range(heartbeats):
        await asyncio.gather(report(), *map(renew, leases))
    each = [
        (servers.cpu_seconds(pid) - earlier) / heartbeats / len(loads) * 1e6
        for pid, earlier in zip(pids, before, strict=True)
    ]
    await asyncio.gather(etcd.close(), *(reporter.close() for reporter in reporters))
    return [
        Figure("coordinator CPU for one load report", each[0], "us"),
        Figure("etcd CPU for one node's renewal and read", each[1], "us"),
    ]
