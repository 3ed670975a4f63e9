"""A crash under counters, here and in Redis Cluster: alone, and just after a link has dropped."""

import contextlib
import itertools
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import redis
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException
from redis.retry import Retry

from benchmarks import replica_counting as counting
from benchmarks import servers
from benchmarks.figures import Effort, Figure, is_quick, key
from benchmarks.replica_cluster import NODES, current_ring, keys_where, replicated
from rjcache import Client, Unavailable
from rjcache._tools.chaos.cluster import ClusterForLoad

_KEYS = 4
_FAILURES = (Unavailable, redis.RedisError, RedisClusterException)
# Seconds from the loss of the link to the crash.
_UNLINKED = 1.0
_CASES = (("kill -9", False), ("kill -9 after a dropped link", True))


class _Subject(NamedTuple):
    # Those of the server that is to crash.
    keys: Sequence[str]
    incr: Callable[[str], int]
    get: Callable[[str], int]
    # From that server to whatever keeps its replicas.
    drop_link: Callable[[], None]
    crash: Callable[[], None]


class _Result(NamedTuple):
    writes_away: float
    reads_away: float
    lost: int
    stale: int


def measure(effort: Effort) -> Iterator[Figure]:
    for case, drops_link in _CASES[1:] if is_quick(effort) else _CASES:
        with _ours(effort) as subject:
            ours = _fail_over(subject, drops_link)
        with _redis_cluster(effort) as subject:
            theirs = _fail_over(subject, drops_link)
        for cache, result, limit in (("rjcache", ours, 0), ("Redis Cluster", theirs, None)):
            name = f"{case}, {cache}"
            yield Figure(f"{name}: writes away", result.writes_away, "s")
            yield Figure(f"{name}: reads away", result.reads_away, "s")
            yield Figure(f"{name}: acknowledged writes lost", result.lost, "", at_most=limit)
            yield Figure(f"{name}: stale reads", result.stale, "", at_most=limit)
        ratio = ours.writes_away / theirs.writes_away
        yield Figure(f"{case}: writes away, rjcache / Redis Cluster", ratio, "x", at_most=1)


def _fail_over(subject: _Subject, drops_link: bool) -> _Result:
    with (
        counting.calling(subject.incr, subject.keys, _FAILURES) as writes,
        counting.calling(subject.get, subject.keys, _FAILURES) as reads,
    ):
        # Redis promotes no replica that has yet to get anything.
        time.sleep(_UNLINKED)
        began = time.monotonic()
        if drops_link:
            subject.drop_link()
            time.sleep(_UNLINKED)
        subject.crash()
        crashed = time.monotonic()
        for calls in (writes, reads):
            counting.wait_until_back(calls, crashed, _KEYS)
    return _Result(
        _time_away(writes, began),
        _time_away(reads, began),
        counting.lost_writes(writes),
        counting.stale_reads(writes, reads),
    )


def _time_away(calls: Sequence[counting.Call], began: float) -> float:
    """From the first failure, since Redis fails no call for a dropped link, and we do."""
    first = next((call.start for call in counting.failed(calls)), began)
    return counting.time_away(calls, max(first, began))


@contextlib.contextmanager
def _ours(effort: Effort) -> Iterator[_Subject]:
    with (
        replicated(ClusterForLoad, effort) as cluster,
        Client(cluster.url, strict=True) as writer,
        Client(cluster.url, strict=True) as reader,
    ):
        *others, victim = cluster.node_ids

        def drop_link() -> None:
            for other in others:
                cluster.proxy.cut(victim, other)

        keys = keys_where(current_ring(cluster), lambda home, _: home == victim, _KEYS)
        yield _Subject(
            keys,
            writer.incr,
            lambda name: reader.get(name) or 0,
            drop_link,
            lambda: cluster.kill(victim),
        )


@contextlib.contextmanager
def _redis_cluster(effort: Effort) -> Iterator[_Subject]:
    settings = {"cluster-node-timeout": 2000} if is_quick(effort) else {}
    with contextlib.ExitStack() as stack:
        running = stack.enter_context(
            servers.redis_servers(NODES, has_replicas=True, settings=settings)
        )
        address, master, replica = (
            running.addresses[NODES - 1],
            running.pids[NODES - 1],
            running.pids[-1],
        )

        def client() -> Any:
            # By default it would send an INCR again, which could hide a lost one.
            once = Retry(NoBackoff(), 0)
            host, port = running.addresses[0]
            return stack.enter_context(redis.RedisCluster(host, port, retry=once, socket_timeout=1))

        def drop_link() -> None:
            # Stopped, so that it cannot connect again.
            os.kill(replica, signal.SIGSTOP)
            with redis.Redis(*address) as direct:
                direct.execute_command("CLIENT KILL TYPE replica")

        def crash() -> None:
            os.kill(master, signal.SIGKILL)
            os.kill(replica, signal.SIGCONT)

        writer, reader = client(), client()
        names = map(key, itertools.count())
        its_keys = (name for name in names if writer.get_node_from_key(name).port == address[1])
        keys = list(itertools.islice(its_keys, _KEYS))
        yield _Subject(keys, writer.incr, lambda name: int(reader.get(name) or 0), drop_link, crash)
