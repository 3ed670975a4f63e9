"""Resident memory for many small hashes: one node beside Redis."""

from collections.abc import Iterator

from benchmarks import servers
from benchmarks.collection_kinds import HASH, call, check_whole, connected, many
from benchmarks.figures import Effort, Figure, check, key
from rjcache.testing import LocalCluster

_FIELDS = [f"field:{number}" for number in range(10)]
_BATCH = 100


def measure(effort: Effort) -> Iterator[Figure]:
    count = many(effort)
    with LocalCluster(1) as cluster:
        ours = bytes_a_hash(servers.redis_side(cluster), count)
    with servers.redis_servers(1) as server:
        theirs = bytes_a_hash(server, count)
    name = f"memory a hash of ten fields, at {count:,}"
    yield Figure(f"{name}, rjcache", ours, "B")
    yield Figure(f"{name}, Redis", theirs, "B")
    yield Figure(f"{name}, ours over Redis's", ours / theirs, "x", at_most=1.2)


def bytes_a_hash(server: servers.Servers, count: int) -> float:
    """They have no TTL, which would cost only Redis more."""
    (pid,) = server.pids
    with connected(server) as redis:
        check(call(redis, "DBSIZE"), 0)
        idle = servers.resident_bytes(pid)
        for first in range(0, count, _BATCH):
            numbers = range(first, min(first + _BATCH, count))
            for reply in redis.exchange([HASH.adding(key(each), _FIELDS) for each in numbers]):
                check(reply, len(_FIELDS))
        grown = servers.resident_bytes(pid) - idle
        check(call(redis, "DBSIZE"), count)
        check_whole(HASH, call(redis, *HASH.reading(key(0))), _FIELDS)
    return grown / count
