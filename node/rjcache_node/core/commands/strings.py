# cython: annotation_typing=False
"""Commands that read and write whole values. This is compiled where there is a compiler."""

import math

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.arguments import (
    EX,
    EXAT,
    NOT_A_FLOAT,
    NOT_FINITE,
    PX,
    PXAT,
    SYNTAX_ERROR,
    Unit,
    Words,
    expiry,
    integer,
    option,
    wrong_arity,
)
from rjcache_node.core.commands.key_state import CannotWrite, KeyState
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal, bulk
from rjcache_node.core.values.integers import fits_64_bits

# The header makes C variables of these.
_OK, _ZERO, _ONE = replies.OK, replies.ZERO, replies.ONE
_NEVER = math.inf
_IF_ABSENT, _IF_PRESENT = (pb.CONDITION_ABSENT,), (pb.CONDITION_PRESENT,)
# The options of SET and GETEX, as bits.
_NX, _XX, _GET, _KEEPTTL, _PERSIST, _EX, _PX, _EXAT, _PXAT = (1 << bit for bit in range(9))
_CONDITIONS, _TIMES = _NX | _XX, _EX | _PX | _EXAT | _PXAT
_EXPIRIES = _TIMES | _KEEPTTL | _PERSIST
_UNITS = {_EX: EX, _PX: PX, _EXAT: EXAT, _PXAT: PXAT}
_OPTIONS = {
    spelling: 1 << bit
    for bit, name in enumerate(b"NX XX GET KEEPTTL PERSIST EX PX EXAT PXAT".split())
    for spelling in (name, name.lower())
}
_NO_FLOAT_SUM = {pb.OUTCOME_NOT_INTEGER: NOT_A_FLOAT, pb.OUTCOME_OVERFLOW: NOT_FINITE}


class _Options:
    def __init__(self) -> None:
        self.given = 0
        # The argument of EX or its like.
        self.time = b""


def get(key: KeyState, words: Words) -> bytes:
    return _bulk_or_nil(key, key.read())


def mget(key: KeyState, words: Words) -> bytes:
    try:
        value = get(key, words)
    except replies.WrongType:
        value = key.nil
    return replies.array([value] * (len(words) - 1))


def set_(key: KeyState, words: Words) -> bytes:
    options = _options(words, 3, _CONDITIONS | _GET | _KEEPTTL | _TIMES)
    given, expires = options.given, _expiry_in(options, key, words[0])
    conditions = _IF_ABSENT if given & _NX else _IF_PRESENT if given & _XX else ()
    is_stored = key.store(words[2], expires, conditions, given & _KEEPTTL != 0, given & _GET != 0)
    if given & _GET:
        return _bulk_or_nil(key, key.previous)
    return _OK if is_stored else key.nil


def mset(key: KeyState, words: Words) -> bytes:
    if len(words) % 2 == 0:
        raise wrong_arity("mset")
    key.store(words[-1], _NEVER)
    return _OK


def setex(key: KeyState, words: Words) -> bytes:
    return _set_for(key, words, EX)


def psetex(key: KeyState, words: Words) -> bytes:
    return _set_for(key, words, PX)


def setnx(key: KeyState, words: Words) -> bytes:
    return _ONE if key.store(words[2], _NEVER, _IF_ABSENT) else _ZERO


def getset(key: KeyState, words: Words) -> bytes:
    key.store(words[2], _NEVER, (), False, True)
    return _bulk_or_nil(key, key.previous)


def getdel(key: KeyState, words: Words) -> bytes:
    key.expire(key.now, (), True)
    return _bulk_or_nil(key, key.previous)


def getex(key: KeyState, words: Words) -> bytes:
    options = _options(words, 2, _PERSIST | _TIMES)
    if not options.given:
        return get(key, words)
    try:
        expires = _expiry_in(options, key, words[0])
    except Refusal:
        # Redis looks for the key before it looks at the time.
        if key.exists():
            key.check_is_value()
            raise
        return key.nil
    key.expire(expires, (pb.CONDITION_HAS_EXPIRY,) if options.given & _PERSIST else (), True)
    return _bulk_or_nil(key, key.previous)


def strlen(key: KeyState, words: Words) -> bytes:
    is_present = key.inspect()
    key.check_is_value()
    return replies.integer(key.size) if is_present else _ZERO


def append(key: KeyState, words: Words) -> bytes:
    return replies.integer(key.append(words[2]))


def incr(key: KeyState, words: Words) -> bytes:
    return _add(key, integer(words[2]) if len(words) > 2 else 1)


def decr(key: KeyState, words: Words) -> bytes:
    delta = -integer(words[2]) if len(words) > 2 else -1
    if not fits_64_bits(delta):
        raise Refusal("decrement would overflow")
    return _add(key, delta)


def incrbyfloat(key: KeyState, words: Words) -> bytes:
    try:
        return bulk(key.add_float(words[2]))
    except CannotWrite as error:
        if error.outcome not in _NO_FLOAT_SUM:
            raise
        raise Refusal(_NO_FLOAT_SUM[error.outcome]) from None


def _add(key: KeyState, delta: int) -> bytes:
    return b"".join((b":", key.add_integer(delta), b"\r\n"))


def _set_for(key: KeyState, words: Words, unit: Unit) -> bytes:
    key.store(words[3], expiry(key, words[2], unit, words[0], False))
    return _OK


def _bulk_or_nil(key: KeyState, value: bytes | None) -> bytes:
    return key.nil if value is None else bulk(value)


def _options(words: Words, at: int, allowed: int) -> _Options:
    """Those from this word on. One may be repeated, but not given with a rival."""
    options = _Options()
    while at < len(words):
        bit = _OPTIONS.get(words[at]) or _OPTIONS.get(option(words[at]), 0)
        rivals = _CONDITIONS if bit & _CONDITIONS else _EXPIRIES if bit & _EXPIRIES else 0
        at += 2 if bit & _TIMES else 1
        if not bit & allowed or options.given & rivals & ~bit or at > len(words):
            raise Refusal(SYNTAX_ERROR)
        options.given |= bit
        if bit & _TIMES:
            options.time = words[at - 1]
    return options


def _expiry_in(options: _Options, key: KeyState, name: bytes) -> float:
    if not options.given & _TIMES:
        return _NEVER
    return expiry(key, options.time, _UNITS[options.given & _TIMES], name, False)
