"""Redis commands and runs on collections, and what each reply comes to in the checker's terms."""

import json
from collections.abc import Hashable, Sequence
from typing import Any

from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.call import UNKNOWN
from rjcache._tools.chaos.collection import CollectionType
from rjcache._tools.chaos.redis_members import Group, collection_in
from rjcache._tools.chaos.redis_requests import Command, Effect, Script, Transaction, Watched

_READ = {
    "hash": ["HGETALL"],
    "set": ["SMEMBERS"],
    "zset": ["ZRANGE", "0", "-1", "WITHSCORES"],
    "list": ["LRANGE", "0", "-1"],
}
_INSERT = {"hash": "HSET", "set": "SADD", "zset": "ZADD", "list": "RPUSH"}
_REMOVE = {"hash": "HDEL", "set": "SREM", "zset": "ZREM", "list": "LREM"}
_LOOK_UP = {"hash": "HGET", "set": "SISMEMBER", "zset": "ZSCORE", "list": "LPOS"}
# Each argument is a command, with its words in JSON.
_EACH = """
local replies = {}
for at, words in ipairs(ARGV) do
    replies[at] = redis.call(unpack(cjson.decode(words)))
end
return replies
"""


def read(key: str, type: CollectionType) -> Command:
    name, *options = _READ[type]

    def effects(reply: Sequence[bytes]) -> list[Effect]:
        return [Effect(key, "get", collection_in(type, reply))]

    return Command([name, key, *options], [key], effects, type=type)


def type_(key: str) -> Command:
    def effects(name: bytes) -> list[Effect]:
        found = Effect(key, "type", frozenset([name.decode()]))
        return [Effect(key, "exists") if name == b"none" else found]

    return Command(["TYPE", key], [key], effects)


def mget(keys: Sequence[str]) -> Command:
    """Its nil proves nothing: the key may hold a collection."""
    plain = redis.mget(keys)
    return plain._replace(
        effects=lambda reply: [got for got in plain.effects(reply) if got.result is not None]
    )


def contains(key: str, group: Group) -> Command:
    def effects(reply: bytes | int | None) -> list[Effect]:
        is_there = reply == 1 if group.type == "set" else reply is not None
        return [Effect(key, "contains", is_there or None, group.value)]

    words = [_LOOK_UP[group.type], key, group.members[-1]]
    return Command(words, [key], effects, type=group.type)


def insert(key: str, group: Group) -> Command:
    write = Effect(key, "insert", UNKNOWN, group.value)

    def effects(count: int) -> list[Effect]:
        # RPUSH counts the members that were there too.
        added = min(count, group.size) if group.type == "list" else count
        return [write._replace(result=_all_or_none(added, group))]

    step = -1 if group.type == "zset" else 1
    words = [word for item in group.items for word in item[::step]]
    return Command([_INSERT[group.type], key, *words], [key], effects, [write], group.type)


def remove(key: str, group: Group) -> Command:
    write = Effect(key, "remove", UNKNOWN, group.value)

    def effects(count: int) -> list[Effect]:
        return [write._replace(result=_all_or_none(count, group))]

    words = ["0", group.members[0]] if group.type == "list" else group.members
    return Command([_REMOVE[group.type], key, *words], [key], effects, [write], group.type)


def rebuild(key: str, group: Group, ttl: float | None = None) -> Transaction:
    """If its outcome is unknown it counts as a put of the group."""
    write, expiry = insert(key, group), [redis.pexpire(key, ttl)] if ttl else []
    put = Effect(key, "put", UNKNOWN, group.value, ttl=ttl)
    return Transaction([redis.delete(key), write, *expiry], [put])


def redeem(key: str, type: CollectionType) -> Transaction:
    """As a tag's keys are taken, to be invalidated."""
    return Transaction([read(key, type), redis.delete(key)], redis.delete(key).unknown)


def churn(key: str, passing: Group, group: Group) -> Transaction:
    """Nobody else may ever see `passing`."""
    whole, last = read(key, group.type), insert(key, group)
    commands = [whole, insert(key, passing), remove(key, passing), last, whole]
    return Transaction(commands, last.unknown)


def churn_by_script(key: str, passing: Group, group: Group) -> Script:
    """An insert past the size limit ends it, and as in Redis, what came before then stays done.

    So here and in `change_and_stray`, the commands before an insert add up to no change.
    """
    return _script(_EACH, *churn(key, passing, group))


def insert_if_unchanged(key: str, group: Group) -> Watched:
    write = insert(key, group)
    return Watched(read(key, group.type), Transaction([write], write.unknown))


def change_and_stray(key: str, removed: Group, inserted: Group) -> Script:
    """A node stops it, and must undo its changes, whether or not the error arrives."""
    straying = _EACH.replace("return replies", redis.STRAY)
    return _script(straying, [insert(key, inserted), remove(key, removed)], ())


def _script(source: str, commands: Sequence[Command], unknown: Sequence[Effect]) -> Script:
    def parts(replies: Sequence[Any]) -> list[Effect]:
        answered = zip(commands, replies, strict=True)
        return [part for command, reply in answered for part in command.effects(reply)]

    first, arguments = commands[0], [json.dumps(command.words) for command in commands]
    return Script(source, first.keys[0], arguments, parts, unknown, first.type)


def _all_or_none(count: int, group: Group) -> Hashable:
    return {0: False, group.size: True}.get(count, f"{count} members")
