# cython: annotation_typing=False
"""Commands that read and change when a key expires. This is compiled where there is a compiler."""

import math

from rjcache._core.limits import INT64
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.arguments import Unit, Words, expiry, option
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal

_CONDITIONS = {
    b"NX": pb.CONDITION_NO_EXPIRY,
    b"XX": pb.CONDITION_HAS_EXPIRY,
    b"GT": pb.CONDITION_EXPIRES_SOONER,
    b"LT": pb.CONDITION_EXPIRES_LATER,
}
_ZERO, _ONE = replies.ZERO, replies.ONE
_ABSENT, _NO_EXPIRY = replies.integer(-2), replies.integer(-1)
_MOST = INT64[-1]


def expire(unit: Unit, key: KeyState, words: Words) -> bytes:
    conditions = _conditions(words[3:]) if len(words) > 3 else ()
    return _ONE if key.expire(expiry(key, words[2], unit, words[0], True), conditions) else _ZERO


def persist(key: KeyState, words: Words) -> bytes:
    return _ONE if key.expire(math.inf, (pb.CONDITION_HAS_EXPIRY,)) else _ZERO


def ttl(unit: Unit, key: KeyState, words: Words) -> bytes:
    """The time left, or for an absolute unit, the Unix time."""
    if not key.inspect():
        return _ABSENT
    if key.expires == math.inf:
        return _NO_EXPIRY
    if unit.is_absolute:
        milliseconds = key.context.clock.to_unix(min(key.expires, _MOST))
    else:
        milliseconds = round(min(key.expires - key.now, _MOST) * 1000)
    nearest = (min(milliseconds, _MOST) + unit.milliseconds // 2) // unit.milliseconds
    return replies.integer(nearest)


def _conditions(given: Words) -> tuple[int, ...]:
    options = set()
    for each in given:
        if (name := option(each)) not in _CONDITIONS:
            raise Refusal(f"Unsupported option {replies.quoted(each)}")
        options.add(name)
    if b"NX" in options and len(options) > 1:
        raise Refusal("NX and XX, GT or LT options at the same time are not compatible")
    if options >= {b"GT", b"LT"}:
        raise Refusal("GT and LT options at the same time are not compatible")
    return tuple([_CONDITIONS[name] for name in sorted(options)])
