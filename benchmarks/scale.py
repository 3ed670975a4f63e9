"""What a thousand members cost a router, the coordinator and etcd."""

import asyncio
import statistics
import time
import timeit
from collections.abc import Callable, Iterator

import uvloop

from benchmarks import servers
from benchmarks.figures import Effort, Figure, key
from benchmarks.stand_ins import NodelessCluster, StandIns
from rjcache._core.cluster.ring import DEFAULT_CELLS, Member, Ring
from rjcache.v1.control_pb2 import Load
from rjcache_coordinator.core.load_table import judge

_MEMBERS = 1000
_DEFAULT_LEASE_TTL = 5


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
    with NodelessCluster() as cluster:
        yield from uvloop.run(_control_plane(cluster, effort))


def _median_ms(work: Callable[[], object], effort: Effort) -> float:
    return statistics.median(timeit.repeat(work, number=1, repeat=effort.rounds)) * 1000


async def _control_plane(cluster: NodelessCluster, effort: Effort) -> list[Figure]:
    """A ring forms, runs for a while, and then loses nine members in ten at once."""
    count, figures = effort.members, []
    async with StandIns(cluster, effort.stand_in_lease_ttl) as crowd:
        began = time.monotonic()
        await crowd.start(count)
        await crowd.wait_for_ring()
        figures.append(Figure(f"forming a ring of {count:,}", time.monotonic() - began, "s"))

        await asyncio.sleep(effort.steady_seconds / 3)
        crowd.report_waits, crowd.failed_reports = [], 0
        cores = await _cores_used(cluster.pid("coordinator"), effort.steady_seconds)
        waits = crowd.report_waits
        figures += [
            Figure("load reports answered", len(waits) / effort.steady_seconds, "a second"),
            Figure("the coordinator's CPU for those", cores, "cores"),
            Figure("longest wait for an answer", max(waits, default=0), "s", at_most=2),
            Figure("load reports that failed", crowd.failed_reports, "", at_most=0),
        ]

        with crowd.renewing_as_for(_DEFAULT_LEASE_TTL):
            await asyncio.sleep(effort.steady_seconds / 3)
            crowd.renewals = 0
            cores = await _cores_used(cluster.pid("etcd"), effort.steady_seconds)
            figures += [
                Figure("renewals with a read", crowd.renewals / effort.steady_seconds, "a second"),
                Figure("etcd's CPU for those", cores, "cores"),
            ]

        began, lost = time.monotonic(), count * 9 // 10
        await crowd.crash(lost)
        await crowd.wait_for_ring()
        figures.append(Figure(f"healing after {lost:,} crash", time.monotonic() - began, "s"))
    return figures


async def _cores_used(pid: int, seconds: float) -> float:
    before = servers.cpu_seconds([pid])
    await asyncio.sleep(seconds)
    return (servers.cpu_seconds([pid]) - before) / seconds
