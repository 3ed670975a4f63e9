"""Commands on some of a value's bytes or bits."""

from rjcache_node.core.commands.arguments import SYNTAX_ERROR, Words, integer, option
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.core.values.integers import parse_integer

# Redis's own limit, which it words otherwise than ours.
_LONGEST_STRING = 512 * 2**20
_BITS_IN = {b"BYTE": 8, b"BIT": 1}
# Bytes that are counted at a time, so that a large value needs no integer as large.
_COUNTED_AT_ONCE = 2**16


def getrange(key: KeyState, words: Words) -> bytes:
    return replies.bulk(key.read_part(*_span(integer(words[2]), integer(words[3]), key.size)))


def setrange(key: KeyState, words: Words) -> bytes:
    offset, part = integer(words[2]), words[3]
    if offset < 0:
        raise Refusal("offset is out of range")
    key.check_is_value()
    if part and offset + len(part) > _LONGEST_STRING:
        raise Refusal("string exceeds maximum allowed size (proto-max-bulk-len)")
    if part:
        key.write_part(offset, part)
    return replies.integer(key.size)


def getbit(key: KeyState, words: Words) -> bytes:
    at, mask = _bit(words[2])
    return replies.ONE if _byte(key, at) & mask else replies.ZERO


def setbit(key: KeyState, words: Words) -> bytes:
    at, mask = _bit(words[2])
    if words[3] not in (b"0", b"1"):
        raise Refusal("bit is not an integer or out of range")
    old = _byte(key, at)
    new = old | mask if words[3] == b"1" else old & ~mask
    if new != old or at >= key.size:
        key.write_part(at, new.to_bytes())
    return replies.ONE if old & mask else replies.ZERO


def bitcount(key: KeyState, words: Words) -> bytes:
    if not key.exists():
        return replies.ZERO
    key.check_is_value()
    if len(words) not in (2, 4, 5):
        raise Refusal(SYNTAX_ERROR)
    first, last = map(integer, words[2:4]) if len(words) > 2 else (0, -1)
    if last < first < 0:
        return replies.ZERO
    if (unit := _BITS_IN.get(option(words[4])) if len(words) == 5 else 8) is None:
        raise Refusal(SYNTAX_ERROR)
    start, end = _span(first, last, key.size * 8 // unit)
    return replies.integer(_count_bits(key, start * unit, end * unit))


def _span(first: int, last: int, length: int) -> tuple[int, int]:
    """As a slice's start and end. Negative indexes count from the end."""
    if last < first < 0:
        return 0, 0
    first, last = (max(index + length, 0) if index < 0 else index for index in (first, last))
    return min(first, length), min(last + 1, length)


def _bit(argument: bytes) -> tuple[int, int]:
    """Its byte's index, and its mask in that byte."""
    offset = parse_integer(argument)
    if offset is None or not 0 <= offset < 8 * _LONGEST_STRING:
        raise Refusal("bit offset is not an integer or out of range")
    return offset // 8, 0x80 >> offset % 8


def _byte(key: KeyState, at: int) -> int:
    return int.from_bytes(key.read_part(at, at + 1))


def _count_bits(key: KeyState, start: int, end: int) -> int:
    if start >= end:
        return 0
    first, last = start // 8, (end - 1) // 8
    count = sum(
        int.from_bytes(key.read_part(at, min(at + _COUNTED_AT_ONCE, last + 1))).bit_count()
        for at in range(first, last + 1, _COUNTED_AT_ONCE)
    )
    before, after = _byte(key, first) >> 8 - start % 8, _byte(key, last) & (1 << -end % 8) - 1
    return count - before.bit_count() - after.bit_count()
