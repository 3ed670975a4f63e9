"""The four types of collection: what the benchmarks put in them, and how."""

import contextlib
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from benchmarks.figures import Effort, check
from benchmarks.servers import Servers
from rjcache._net.addresses import join_address
from rjcache._tools.chaos.redis_client import Connection
from rjcache._tools.chaos.redis_wire import Reply

PATIENCE = 30.0
_EPOCH = 1_800_000_000
_ADDED_AT_ONCE = 500


def member(number: int) -> str:
    return f"member:{number}"


def value_of(name: str) -> str:
    return f"{zlib.crc32(name.encode()):010d}"


def timestamp(microseconds: int) -> str:
    """As a client spells `time.time()`."""
    return repr(_EPOCH + microseconds / 1e6)


def score_of(name: str) -> str:
    """Scattered, so that a new member does not always go last."""
    return timestamp(zlib.crc32(name.encode()))


class Kind(NamedTuple):
    name: str
    add: str
    # The arguments that add a member.
    words: Callable[[str], Sequence[str]]
    # The command that reads it all, without the key.
    read: Sequence[str]

    def adding(self, key: str, members: Sequence[str]) -> list[str]:
        return [self.add, key, *(word for each in members for word in self.words(each))]

    def reading(self, key: str) -> list[str]:
        return [self.read[0], key, *self.read[1:]]

    def added(self, count: int, before: int) -> int:
        """The reply to adding so many new members."""
        return before + count if self is LIST else count


HASH = Kind("hash", "HSET", lambda name: (name, value_of(name)), ["HGETALL"])
SET = Kind("set", "SADD", lambda name: (name,), ["SMEMBERS"])
SORTED_SET = Kind(
    "sorted set", "ZADD", lambda name: (score_of(name), name), ["ZRANGE", "0", "-1", "WITHSCORES"]
)
LIST = Kind("list", "RPUSH", lambda name: (name,), ["LRANGE", "0", "-1"])
KINDS = (HASH, SET, SORTED_SET, LIST)


def many(effort: Effort) -> int:
    """Members in a large collection, or collections in a large cache."""
    return effort.entries // 10


def connected(server: Servers | str) -> contextlib.closing[Connection]:
    address = server if isinstance(server, str) else join_address(*server.addresses[0])
    return contextlib.closing(Connection(address, PATIENCE))


def call(redis: Connection, *words: str) -> Reply:
    (reply,) = redis.exchange([words])
    return reply


def fill(redis: Connection, kind: Kind, key: str, count: int) -> list[str]:
    """Makes a new collection, and returns its members."""
    members = [member(number) for number in range(count)]
    for first in range(0, count, _ADDED_AT_ONCE):
        batch = members[first : first + _ADDED_AT_ONCE]
        check(call(redis, *kind.adding(key, batch)), kind.added(len(batch), first))
    return members


def check_whole(kind: Kind, reply: Reply, members: Sequence[str]) -> None:
    """That `reply`, to `kind.reading`, has just these members, in whatever order is promised."""
    if not isinstance(reply, list):
        raise AssertionError(f"read {reply!r:.200}, and expected a whole {kind.name}")
    words = [word.decode() if isinstance(word, bytes) else repr(word) for word in reply]
    if kind is HASH:
        pairs = zip(words[::2], words[1::2], strict=True)
        check(sorted(pairs), sorted((name, value_of(name)) for name in members))
    elif kind is SORTED_SET:
        scored = zip(map(float, words[1::2]), words[::2], strict=True)
        check(list(scored), sorted((float(score_of(name)), name) for name in members))
    elif kind is SET:
        check(sorted(words), sorted(members))
    else:
        check(words, list(members))
