"""Server CPU for commands on collections of ten members: one node beside Redis."""

from collections.abc import Callable, Iterator

from benchmarks.collection_kinds import (
    HASH,
    LIST,
    SET,
    SORTED_SET,
    Kind,
    member,
    timestamp,
    value_of,
)
from benchmarks.figures import Effort, Figure
from benchmarks.redis_protocol import PIPELINED, SINGLE, Row, compare
from benchmarks.redis_work import OK, Asked, Visit, Work, ask, bulk

_MEMBERS = [member(number) for number in range(10)]
_WHOLE_HASH = b"*%d\r\n" % (2 * len(_MEMBERS)) + b"".join(
    bulk(name) + bulk(value_of(name)) for name in _MEMBERS
)
# In microseconds. Each visit's scores are later than all that the key had before.
_BETWEEN_VISITS = 2**32


def _holding(kind: Kind) -> Callable[[Visit], list[list[str]]]:
    return lambda visit: [
        ["DEL", visit.key],
        kind.adding(visit.key, _MEMBERS),
        ["EXPIRE", visit.key, visit.seconds()],
    ]


def _new_text(visit: Visit) -> str:
    """Of varying length, so that it cannot always take the old one's place."""
    return visit.rng.randbytes(visit.rng.randint(4, 8)).hex()


def _hget(visit: Visit) -> list[Asked]:
    field = visit.rng.choice(_MEMBERS)
    return ask(visit, "HGET", visit.key, field, reply=bulk(value_of(field)))


def _hset(visit: Visit) -> list[Asked]:
    return ask(visit, "HSET", visit.key, visit.rng.choice(_MEMBERS), _new_text(visit), reply=0)


def _sadd(visit: Visit) -> list[Asked]:
    return ask(visit, "SADD", visit.key, member(visit.rng.randrange(10, 1000)), reply=1)


def _zadd(visit: Visit) -> list[Asked]:
    now = timestamp(visit.number * _BETWEEN_VISITS + visit.rng.randrange(_BETWEEN_VISITS))
    return ask(visit, "ZADD", visit.key, now, visit.rng.choice(_MEMBERS), reply=0)


def _push_and_trim(visit: Visit) -> list[Asked]:
    push = ask(visit, "LPUSH", visit.key, _new_text(visit), reply=len(_MEMBERS) + 1)
    return push + ask(visit, "LTRIM", visit.key, "0", str(len(_MEMBERS) - 1), reply=OK)


READS = (
    Work("HGET", _hget, _holding(HASH)),
    Work("HGETALL", lambda v: ask(v, "HGETALL", v.key, reply=_WHOLE_HASH), _holding(HASH)),
)
WRITES = (
    Work("HSET", _hset, _holding(HASH)),
    # One add for each set keeps them at ten members, with no SREM in the figure.
    Work("SADD", _sadd, _holding(SET), uses_up_keys=True),
    Work("ZADD", _zadd, _holding(SORTED_SET)),
    Work("LPUSH+LTRIM", _push_and_trim, _holding(LIST)),
)
ROWS = [Row(work, shape, 1, 0.4) for shape in (SINGLE, PIPELINED) for work in (*READS, *WRITES)]


def measure(effort: Effort) -> Iterator[Figure]:
    return compare(ROWS, effort)
