"""Another caller's longest wait while a large collection is read whole, moved or dropped.

That caller keeps asking one node, on a connection of its own, for a string that lives there.
"""

import contextlib
import gc
import io
import itertools
import time
from collections.abc import Iterator, Mapping

from benchmarks import servers
from benchmarks.collection_kinds import (
    KINDS,
    PATIENCE,
    Kind,
    call,
    check_whole,
    connected,
    fill,
    many,
)
from benchmarks.figures import Effort, Figure, check, key, pause
from benchmarks.waits import timing
from rjcache import Client
from rjcache._net.addresses import split_address
from rjcache._tools.chaos.redis_wire import encoded, read_reply
from rjcache.testing import LocalCluster

# Between the other caller's requests. A pause can look shorter by this much.
_REST = 0.001
_MOST_READS = 3
_TTL_MS = 200
_STRINGS_THAT_FIT, _STRINGS_AT_ONCE = 16_384, 16
_MOST_TIMES_THE_LIMIT = 20


class _Stage:
    """Two nodes. The collection starts at `home`, and a drain takes it to `other`."""

    def __init__(self, cluster: LocalCluster, cache: Client, effort: Effort) -> None:
        self._cluster, self._cache, self._effort = cluster, cache, effort
        self.home, self.other = cluster.node_ids
        # All strings have one size, so the rest of a node's memory is the collection's.
        self._string = "v" * (effort.max_memory // _STRINGS_THAT_FIT)
        self._numbers = itertools.count()
        cache.get("any")
        self._ring = servers.ring_of(cache)
        self._key = self._key_at(self.home)
        self._watched = {node: self._key_at(node) for node in cluster.node_ids}
        with connected(cluster._redis_address(self.home)) as redis:
            for name in self._watched.values():
                check(call(redis, "SET", name, self._string), b"OK")
        self._bytes_a_string = cache.status().nodes[0].bytes

    def fill(self, kind: Kind, node: str) -> None:
        with connected(self._cluster._redis_address(node)) as redis:
            self._members = fill(redis, kind, self._key, many(self._effort))
        self._kind, self._size = kind, self._collection_bytes()
        check(self._size > len(self._members), True)

    def read(self, through: str, roles: Mapping[str, str]) -> dict[str, float]:
        with self._watching(roles) as longest:
            reads = range(min(self._effort.rounds, _MOST_READS))
            received = [self._receive_whole(through) for _ in reads]
        for each in received:
            self._check_whole(each)
        return longest

    def drain(self) -> dict[str, float]:
        roles = {self.home: "at the donor", self.other: "at the recipient"}
        with self._watching(roles, leaving=self.home) as longest:
            self._cluster.drain(self.home)
            self._cluster.wait_stable(PATIENCE)
        return longest

    def expire(self) -> dict[str, float]:
        with connected(self._cluster._redis_address(self.other)) as redis:
            with self._watching({self.other: ""}) as longest:
                check(call(redis, "PEXPIRE", self._key, str(_TTL_MS)), 1)
                servers.wait_for(self._is_freed, "the collection to expire")
            check(call(redis, "EXISTS", self._key), 0)
        return longest

    def evict(self) -> dict[str, float]:
        with connected(self._cluster._redis_address(self.other)) as redis:
            with self._watching({self.other: ""}) as longest:
                for sent in range(0, _MOST_TIMES_THE_LIMIT * _STRINGS_THAT_FIT, _STRINGS_AT_ONCE):
                    if sent % (_STRINGS_THAT_FIT // 16) == 0 and self._is_freed():
                        break
                    # Strings that are never read would only push out each other.
                    names = [key(next(self._numbers)) for _ in range(_STRINGS_AT_ONCE)]
                    puts = [["SET", name, self._string] for name in names]
                    replies = list(redis.exchange([*puts, *(["GET", name] for name in names)]))
                    check(replies[: len(puts)], [b"OK"] * len(puts))
                else:
                    raise AssertionError(f"the {self._kind.name} was never evicted")
            check(call(redis, "EXISTS", self._key), 0)
        return longest

    @contextlib.contextmanager
    def _watching(self, roles: Mapping[str, str], leaving: str = "") -> Iterator[dict[str, float]]:
        """Gives the longest wait at each of these nodes, by its role, once the block has ended."""
        longest: dict[str, float] = {}
        with contextlib.ExitStack() as stack:
            waits = {
                role: stack.enter_context(self._other_caller(node, may_close=node == leaving))
                for node, role in roles.items()
            }
            yield longest
            # A node may put off some of the work, such as freeing memory.
            time.sleep(4 * self._effort.seconds_a_round)
        longest.update((role, max(each)) for role, each in waits.items())

    @contextlib.contextmanager
    def _other_caller(self, node: str, *, may_close: bool) -> Iterator[list[float]]:
        def ask() -> None:
            with contextlib.suppress(*[ConnectionError] if may_close else []):
                # Unlike a GET, this is never sent on to a node that has borrowed the key.
                check(call(redis, "EXISTS", self._watched[node]), 1)

        with connected(self._cluster._redis_address(node)) as redis, timing(ask, _REST) as waits:
            yield waits

    def _receive_whole(self, node: str) -> bytes:
        """Unparsed, since parsing would keep the GIL from the other caller."""
        with servers.connect(split_address(self._cluster._redis_address(node))) as connection:
            connection.sendall(encoded(self._kind.reading(self._key)))
            with connection.makefile("rb") as stream:
                parts = [stream.readline()]
                lines = 2 * int(parts[0][1:]) if parts[0].startswith(b"*") else 0
                while lines > 0 and (part := stream.read1(2**16)):
                    parts.append(part)
                    lines -= part.count(b"\n")
        return b"".join(parts)

    def _check_whole(self, received: bytes) -> None:
        check_whole(self._kind, read_reply(io.BytesIO(received)), self._members)

    def _is_freed(self) -> bool:
        """Asking for the key would count as a use, or be what removes it."""
        return self._collection_bytes() < self._size / 10

    def _collection_bytes(self) -> int:
        nodes = self._cache.status().nodes
        return sum(node.bytes - node.items * self._bytes_a_string for node in nodes)

    def _key_at(self, node: str) -> str:
        names = map(key, self._numbers)
        return next(name for name in names if self._ring.home(b"\0" + name.encode()).id == node)


def measure(effort: Effort) -> Iterator[Figure]:
    # A garbage collection in this process would look like a pause in the node.
    gc.freeze()
    # The barrier and the machine's own pauses, which are in the other figures too.
    with _stage(effort) as stage:
        for role, seconds in stage.drain().items():
            yield Figure(
                f"longest request, a drain with no collection, {role}", seconds * 1e3, "ms"
            )
    for kind in KINDS:
        for event, longest in _events(kind, effort):
            for role, seconds in longest.items():
                during = f"a {kind.name} of {many(effort):,} {event}"
                yield pause(f"{during}, {role}" if role else during, seconds)


def _events(kind: Kind, effort: Effort) -> Iterator[tuple[str, dict[str, float]]]:
    with _stage(effort) as stage:
        stage.fill(kind, stage.home)
        yield "read whole at its home", stage.read(stage.home, {stage.home: ""})
        roles = {stage.home: "at its home", stage.other: "at that node"}
        yield "read whole through another node", stage.read(stage.other, roles)
        yield "handed off", stage.drain()
        # This shows that it arrived, and finds any work that was left for its first use.
        yield "read whole at its new home", stage.read(stage.other, {stage.other: ""})
        yield "expiring", stage.expire()
        stage.fill(kind, stage.other)
        yield "evicted", stage.evict()


@contextlib.contextmanager
def _stage(effort: Effort) -> Iterator[_Stage]:
    with (
        LocalCluster(2, max_memory=effort.max_memory) as cluster,
        Client(cluster.url, strict=True, timeout=PATIENCE) as cache,
    ):
        yield _Stage(cluster, cache, effort)
