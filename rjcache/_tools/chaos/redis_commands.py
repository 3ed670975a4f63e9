"""Redis commands and runs, and what each reply comes to in the checker's terms.

A write that fails is an error, so a write's nil or 0 can be believed. A read's can be only if the
nodes run with `--redis-failed-reads error`.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from rjcache._tools.chaos.call import SHARED_INITIAL, SUFFIX, UNKNOWN, Kind
from rjcache._tools.chaos.recording import as_recorded
from rjcache._tools.chaos.redis_requests import Command, Effect, Script, Transaction, Watched

_SWAP = """
local old = redis.call('GET', KEYS[1])
redis.call('SET', KEYS[1], ARGV[1])
local passing = redis.call('GET', KEYS[1])
redis.call('SET', KEYS[1], unpack(ARGV, 2))
return {old, passing}
"""
_RELEASE = """
local held = redis.call('GET', KEYS[1])
if held == ARGV[1] then
    return {held, redis.call('DEL', KEYS[1])}
end
return {held}
"""
_WRITE = "redis.call('SET', KEYS[1], ARGV[1])"
# A node stops a script that goes on to a key that it did not declare.
STRAY = "redis.call('GET', KEYS[1] .. ' undeclared')"


def get(key: str) -> Command:
    return Command(["GET", key], [key], lambda reply: [_read(key, reply)])


def mget(keys: Sequence[str]) -> Command:
    return Command(["MGET", *keys], keys, lambda reply: list(map(_read, keys, reply)))


def exists(key: str) -> Command:
    return Command(["EXISTS", key], [key], lambda n: [Effect(key, "exists", bool(n) or None)])


def set_(key: str, value: str, ttl: float | None = None) -> Command:
    return _blind(["SET", key, value, *_px(ttl)], [Effect(key, "put", value=value, ttl=ttl)])


def mset(values: Mapping[str, str]) -> Command:
    words = [word for pair in values.items() for word in pair]
    puts = [Effect(key, "put", value=value) for key, value in values.items()]
    return _blind(["MSET", *words], puts)


def set_nx(key: str, value: str, ttl: float | None = None) -> Command:
    add = Effect(key, "add", UNKNOWN, value, ttl=ttl)
    return _answering(["SET", key, value, "NX", *_px(ttl)], add, bool)


def set_xx(key: str, value: str, ttl: float | None = None) -> Command:
    put = Effect(key, "put", value=value, ttl=ttl)
    # As a touch that found nothing, it shows the key to be absent and changes nothing.
    refused = Effect(key, "touch", False)
    command = _blind(["SET", key, value, "XX", *_px(ttl)], [put])
    return command._replace(effects=lambda reply: [put if reply else refused])


def set_keepttl(key: str, value: str) -> Command:
    """With XX, so that the reply says whether there was an expiry to keep."""
    write = Effect(key, "keep_ttl", UNKNOWN, value)
    return _answering(["SET", key, value, "XX", "KEEPTTL"], write, bool)


def append(key: str) -> Command:
    return _answering(["APPEND", key, SUFFIX], Effect(key, "append", UNKNOWN, SUFFIX), int)


def set_get(key: str, value: str, ttl: float | None = None) -> Command:
    def effects(old: bytes | None) -> list[Effect]:
        kind: Kind = "add" if old is None else "replace"
        return [Effect(key, kind, True, value, as_recorded(old), ttl)]

    plain = set_(key, value, ttl)
    return plain._replace(words=[*plain.words, "GET"], effects=effects)


def delete(key: str) -> Command:
    return _answering(["DEL", key], Effect(key, "delete", UNKNOWN), bool)


def delete_many(keys: Sequence[str]) -> Command:
    """A count does not say which keys were there."""
    return _blind(["DEL", *keys], [Effect(key, "delete") for key in keys])


def getdel(key: str) -> Command:
    def effects(old: bytes | None) -> list[Effect]:
        deleted = Effect(key, "delete", old is not None)
        return [deleted] if old is None else [_read(key, old), deleted]

    return delete(key)._replace(words=["GETDEL", key], effects=effects)


def pexpire(key: str, ttl: float) -> Command:
    touch = Effect(key, "touch", UNKNOWN, ttl=ttl)
    return _answering(["PEXPIRE", key, _milliseconds(ttl)], touch, bool)


def persist(key: str) -> Command:
    """Its 0 proves nothing: the key may be there with no TTL."""
    done, unknown = Effect(key, "touch", True), Effect(key, "touch", UNKNOWN)
    return Command(["PERSIST", key], [key], lambda reply: [done] if reply else [], [unknown])


def incr(key: str) -> Command:
    return _answering(["INCR", key], Effect(key, "incr", UNKNOWN, SHARED_INITIAL), int)


def redeem(key: str) -> Transaction:
    return Transaction([get(key), delete(key)], delete(key).unknown)


def swap(key: str, passing: str, value: str, ttl: float | None = None) -> Transaction:
    """Nobody else may ever see `passing`."""
    last = set_(key, value, ttl)
    return Transaction([get(key), set_(key, passing), get(key), last], last.unknown)


def incr_twice(key: str) -> Transaction:
    both = Effect(key, "incr", UNKNOWN, SHARED_INITIAL, amount=2)
    return Transaction([incr(key), incr(key)], [both])


def swap_and_count(key: str, passing: str, value: str, counter: str) -> Transaction:
    """Two keys' runs, with their commands interleaved."""
    last, count = set_(key, value), incr(counter)
    commands = [set_(key, passing), count, get(key), count, last]
    return Transaction(commands, [*last.unknown, *incr_twice(counter).unknown])


def set_if_unchanged(key: str, value: str, ttl: float | None = None) -> Watched:
    """If its outcome is unknown it counts as a put, which can do all that it can."""
    write = set_(key, value, ttl)
    return Watched(get(key), Transaction([write], write.unknown))


def swap_by_script(key: str, passing: str, value: str, ttl: float | None = None) -> Script:
    """As `swap`."""

    def parts(found: Sequence[bytes | None]) -> list[Effect]:
        first, last = Effect(key, "put", value=passing), Effect(key, "put", value=value, ttl=ttl)
        return [_read(key, found[0]), first, _read(key, found[1]), last]

    return Script(_SWAP, key, [passing, value, *_px(ttl)], parts, set_(key, value, ttl).unknown)


def release(key: str, token: str) -> Script:
    """Deletes the key if it holds the token, as the release of a lock does."""

    def parts(reply: Sequence[Any]) -> list[Effect]:
        held, *deleted = reply
        return [_read(key, held), *(Effect(key, "delete", bool(count)) for count in deleted)]

    return Script(_RELEASE, key, [token], parts, delete(key).unknown)


def write_and_loop(key: str, value: str) -> Script:
    """Never send it to Redis itself, which would not stop it."""
    return _doomed("while true do end", key, value)


def write_and_stray(key: str, value: str) -> Script:
    return _doomed(STRAY, key, value)


def _doomed(ending: str, key: str, value: str) -> Script:
    """A node stops it, and its write must never be seen, whether or not the error arrives."""
    return Script(f"{_WRITE} {ending}", key, [value], set_(key, value).effects)


def _read(key: str, reply: bytes | None) -> Effect:
    return Effect(key, "get", as_recorded(reply))


def _blind(words: Sequence[str], writes: Sequence[Effect]) -> Command:
    """Its reply says only that it was carried out."""
    unknown = [write._replace(result=UNKNOWN) for write in writes]
    return Command(words, [write.key for write in writes], lambda _: writes, unknown)


def _answering(words: Sequence[str], write: Effect, result: Callable[[Any], Hashable]) -> Command:
    return Command(
        words, [write.key], lambda reply: [write._replace(result=result(reply))], [write]
    )


def _px(ttl: float | None) -> list[str]:
    return [] if ttl is None else ["PX", _milliseconds(ttl)]


def _milliseconds(seconds: float) -> str:
    return str(round(seconds * 1000))
