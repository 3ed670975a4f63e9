"""What the Redis benchmark asks of a server, and the replies that it must get."""

import hashlib
import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

from redis.lock import Lock

from benchmarks.figures import TTL

_VALUE = "v" * 100
_MGET_KEYS = 10
_STEP = 5
OK = b"+OK\r\n"
_RELEASE_SHA = hashlib.sha1(Lock.LUA_RELEASE_SCRIPT.encode()).hexdigest()


def bulk(text: str) -> bytes:
    return b"$%d\r\n%b\r\n" % (len(text), text.encode())


_FOUND = bulk(_VALUE)


class Visit(NamedTuple):
    """One use of a key."""

    key: str
    # Its first is 1.
    number: int
    # How the client writes the names of commands and options.
    spell: Callable[[str], str]
    rng: random.Random
    all_keys: Sequence[str]

    def seconds(self) -> str:
        return str(self.rng.randrange(TTL, 2 * TTL))

    def milliseconds(self) -> str:
        return str(self.rng.randrange(1000 * TTL, 2000 * TTL))


class Asked(NamedTuple):
    words: Sequence[str]
    reply: bytes


def _stored(visit: Visit) -> list[list[str]]:
    return [["SET", visit.key, _VALUE, "EX", visit.seconds()]]


def _absent(visit: Visit) -> list[list[str]]:
    return [["DEL", visit.key]]


def _zero(visit: Visit) -> list[list[str]]:
    return [["SET", visit.key, "0", "EX", visit.seconds()]]


def _locked(visit: Visit) -> list[list[str]]:
    return [["SET", visit.key, _token(visit), "PX", visit.milliseconds()]]


class Work(NamedTuple):
    name: str
    commands: Callable[[Visit], Sequence[Asked]]
    # The commands that ready a key, which are not timed.
    preparation: Callable[[Visit], Sequence[Sequence[str]]] = _stored
    # Whether a second visit would find the work already done.
    uses_up_keys: bool = False
    # A script that the server must have loaded.
    script: str = ""


def ask(visit: Visit, name: str, *arguments: str, reply: bytes | int) -> list[Asked]:
    encoded = b":%d\r\n" % reply if isinstance(reply, int) else reply
    return [Asked([visit.spell(name), *arguments], encoded)]


def _set(visit: Visit, option: str, *arguments: str) -> list[Asked]:
    return ask(visit, "SET", visit.key, _VALUE, visit.spell(option), *arguments, reply=OK)


def _mget(visit: Visit) -> list[Asked]:
    keys = visit.rng.choices(visit.all_keys, k=_MGET_KEYS)
    return ask(visit, "MGET", *keys, reply=b"*%d\r\n" % len(keys) + _FOUND * len(keys))


def _incr(visit: Visit) -> list[Asked]:
    return ask(visit, "INCR", visit.key, reply=visit.number)


def _expire(visit: Visit) -> list[Asked]:
    return ask(visit, "EXPIRE", visit.key, visit.seconds(), reply=1)


def _release(visit: Visit) -> list[Asked]:
    return ask(visit, "EVALSHA", _RELEASE_SHA, "1", visit.key, _token(visit), reply=1)


def _token(visit: Visit) -> str:
    """As long as redis-py's."""
    return visit.key * 2


COMMON = (
    Work("GET", lambda v: ask(v, "GET", v.key, reply=_FOUND)),
    Work("SET EX", lambda v: _set(v, "EX", v.seconds())),
    Work("SET PX", lambda v: _set(v, "PX", v.milliseconds())),
    Work("SET NX", lambda v: _set(v, "NX"), _absent, uses_up_keys=True),
    Work("SETEX", lambda v: ask(v, "SETEX", v.key, v.seconds(), _VALUE, reply=OK)),
    Work("INCR", _incr, _zero),
    Work("INCRBY", lambda v: ask(v, "INCRBY", v.key, str(_STEP), reply=_STEP * v.number), _zero),
    Work("EXPIRE", _expire),
    Work("DEL", lambda v: ask(v, "DEL", v.key, reply=1), uses_up_keys=True),
    Work("UNLINK", lambda v: ask(v, "UNLINK", v.key, reply=1), uses_up_keys=True),
    Work("EXISTS", lambda v: ask(v, "EXISTS", v.key, reply=1)),
    Work("MGET", _mget),
)
RATE_LIMIT = Work("INCR+EXPIRE", lambda v: _incr(v) + _expire(v), _zero)
LOCK_RELEASE = Work("EVALSHA", _release, _locked, uses_up_keys=True, script=Lock.LUA_RELEASE_SCRIPT)
