"""Server CPU for one add, lookup or removal in a large collection, over that in a small one.

Each is measured alone, so that two cheap ones cannot hide a dear one.
"""

import itertools
import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from benchmarks import servers
from benchmarks.collection_kinds import (
    HASH,
    KINDS,
    LIST,
    SET,
    SORTED_SET,
    Kind,
    call,
    check_whole,
    connected,
    fill,
    many,
    member,
    score_of,
    value_of,
)
from benchmarks.figures import Effort, Figure, check, key
from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_wire import Reply
from rjcache.testing import LocalCluster

_FEW = 100
# A round changes a small collection by so many members, and the large one by a fiftieth.
_STEPS, _LARGE_SHARE = 10, 50
# The kernel brings a thread's CPU time up to date when it goes to sleep.
_TIME_TO_SLEEP = 0.002
_MOST_ROUNDS = 10
_MOST_TIMES = 3

# A command, and the reply that it must get.
_Step = tuple[list[str], Reply | float]


class _Collection:
    """Knows what the server holds. Each of its steps must be sent, in order."""

    def __init__(self, redis: Connection, kind: Kind, name: str, size: int) -> None:
        self._kind, self._key = kind, name
        self._members = fill(redis, kind, name, size)
        self._unused = itertools.count(size)
        self._rng = random.Random(name)

    def add(self) -> _Step:
        name, before = member(next(self._unused)), len(self._members)
        self._members.append(name)
        return self._kind.adding(self._key, [name]), self._kind.added(1, before)

    def look_up(self) -> _Step:
        place = self._rng.randrange(len(self._members))
        name = self._members[place]
        steps: dict[str, _Step] = {
            HASH.name: (["HGET", self._key, name], value_of(name).encode()),
            SET.name: (["SISMEMBER", self._key, name], 1),
            SORTED_SET.name: (["ZSCORE", self._key, name], float(score_of(name))),
            LIST.name: (["LINDEX", self._key, str(place)], name.encode()),
        }
        return steps[self._kind.name]

    def remove(self) -> _Step:
        if self._kind is LIST:
            return ["LPOP", self._key], self._members.pop(0).encode()
        command = {HASH.name: "HDEL", SET.name: "SREM", SORTED_SET.name: "ZREM"}[self._kind.name]
        return [command, self._key, self._members.pop(self._rng.randrange(len(self._members)))], 1

    def check_and_delete(self, redis: Connection) -> None:
        check_whole(self._kind, call(redis, *self._kind.reading(self._key)), self._members)
        check(call(redis, "DEL", self._key), 1)


_ACTS: Sequence[Callable[[_Collection], _Step]] = (
    _Collection.add,
    _Collection.look_up,
    _Collection.remove,
)


def measure(effort: Effort) -> Iterator[Figure]:
    with LocalCluster(1) as cluster:
        yield from measure_on(servers.redis_side(cluster), effort)


def measure_on(server: servers.Servers, effort: Effort) -> Iterator[Figure]:
    with connected(server) as redis, servers.pinned(server.pids, apart=True):
        for kind in KINDS:
            yield from _compare(redis, server.pids, kind, effort)


def _compare(
    redis: Connection, pids: Sequence[int], kind: Kind, effort: Effort
) -> Iterator[Figure]:
    size, rounds = many(effort), min(effort.rounds, _MOST_ROUNDS)
    count = max(size // _LARGE_SHARE // _STEPS, 1)
    large = _Collection(redis, kind, key(count), size)
    # It takes many small ones to fill a pipeline, if each is to stay near its size.
    small = [_Collection(redis, kind, key(number), _FEW) for number in range(count)]
    # Totals and not medians, so that work which comes only now and then is counted.
    seconds: dict[int, dict[str, float]] = {_FEW: defaultdict(float), size: defaultdict(float)}
    for _, act in itertools.product(range(rounds), _ACTS):
        for members, collections in ((_FEW, small), (size, [large] * count)):
            steps = [act(each) for each in collections for _ in range(_STEPS)]
            seconds[members][steps[0][0][0]] += _cpu_for(redis, pids, steps)
    for each in (large, *small):
        each.check_and_delete(redis)
    for command, spent in seconds[size].items():
        name, sent = f"{command} among {size:,} members", rounds * count * _STEPS
        yield Figure(f"{name}: CPU a command", spent / sent * 1e6, "us")
        ratio = spent / seconds[_FEW][command]
        yield Figure(f"{name}: CPU over that among {_FEW}", ratio, "x", at_most=_MOST_TIMES)


def _cpu_for(redis: Connection, pids: Sequence[int], steps: Sequence[_Step]) -> float:
    before = servers.cpu_seconds(pids)
    replies = list(redis.exchange([words for words, _ in steps]))
    time.sleep(_TIME_TO_SLEEP)
    spent = servers.cpu_seconds(pids) - before
    for reply, (_, due) in zip(replies, steps, strict=True):
        # Versions of Redis spell a score differently.
        check(float(reply) if isinstance(due, float) and isinstance(reply, bytes) else reply, due)
    return spent
