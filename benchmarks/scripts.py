"""What a script that never ends costs a cluster of three, before it is stopped."""

import contextlib
from collections.abc import Iterator
from time import perf_counter

from benchmarks import servers
from benchmarks.figures import Effort, Figure, check, key
from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_wire import ErrorReply
from rjcache.testing import LocalCluster

_LONGEST_MS, _MOST_MIB = 50, 32
_ENDLESS = {
    "loops": "while true do pcall(function() while true do end end) end",
    "sends commands": "while true do redis.call('GET', KEYS[1]) end",
    "matches a pattern": "return ('a'):rep(40):find(('a*'):rep(40) .. 'b')",
    "doubles a string": "local s = 'x' while true do s = s .. s end",
    "copies a large string": "local s, copy = ('x'):rep(3e6) while true do copy = s .. 'y' end",
    "grows a table": "local t = {} for i = 1, math.huge do t[i] = {i} end",
}


def measure(effort: Effort) -> Iterator[Figure]:
    with LocalCluster(3) as cluster:
        address, pids = cluster.redis_url.removeprefix("redis://"), servers.node_pids(cluster)
        idle = [servers.resident_bytes(pid) for pid in pids]
        with contextlib.closing(Connection(address, timeout=10)) as redis:
            for name, source in _ENDLESS.items():
                # The keys' homes vary, so most of these pass through a second node.
                longest = max(_time_to_stop(redis, source, key(at)) for at in range(effort.rounds))
                title = f"longest time to stop a script that {name}"
                yield Figure(title, 1000 * longest, "ms", at_most=_LONGEST_MS)
        peaks = [servers.resident_bytes(pid, peak=True) for pid in pids]
        growth = max(peak - before for peak, before in zip(peaks, idle, strict=True)) / 2**20
        yield Figure(
            "a node's peak above idle, for those scripts", growth, "MiB", at_most=_MOST_MIB
        )


def _time_to_stop(redis: Connection, source: str, name: str) -> float:
    start = perf_counter()
    (reply,) = redis.exchange([["EVAL", f"redis.call('SET', KEYS[1], 1) {source}", "1", name]])
    took = perf_counter() - start
    check(isinstance(reply, ErrorReply) and "over its limit" in reply.message, True)
    check(list(redis.exchange([["GET", name]])), [None])
    return took
