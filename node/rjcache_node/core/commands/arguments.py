# cython: annotation_typing=False
"""Numbers, options and times in commands. This is compiled where there is a compiler."""

from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.core.values.integers import fits_64_bits, parse_integer

NOT_AN_INTEGER = "value is not an integer or out of range"
NOT_A_FLOAT = "value is not a valid float"
OVERFLOW = "increment or decrement would overflow"
NOT_FINITE = "increment would produce NaN or Infinity"
SYNTAX_ERROR = "syntax error"
MOST_MEMBERS = 2**17
_LONGEST_WORD = 32
# A time from now that is no greater cannot overflow, in either unit.
_SURELY_IN_RANGE = 10**12

# A command's name, and then its arguments.
Words = list[bytes]


class Unit:
    def __init__(self, milliseconds: int, *, is_absolute: bool) -> None:
        self.milliseconds = milliseconds
        # It is a Unix time, and not a time from now.
        self.is_absolute = is_absolute


EX, PX = Unit(1000, is_absolute=False), Unit(1, is_absolute=False)
EXAT, PXAT = Unit(1000, is_absolute=True), Unit(1, is_absolute=True)


def word(argument: bytes) -> bytes:
    """A command's name, in capitals. Nothing as long as a value is one."""
    return argument[:_LONGEST_WORD].upper()


def option(argument: bytes) -> bytes:
    """In capitals. Redis reads an option only as far as a NUL."""
    return word(argument).partition(b"\0")[0]


def integer(argument: bytes, otherwise: str | None = None) -> int:
    if (number := parse_integer(argument)) is None:
        raise Refusal(otherwise or NOT_AN_INTEGER)
    return number


def positive(argument: bytes, otherwise: str = "value is out of range, must be positive") -> int:
    """Or zero."""
    if (number := integer(argument, otherwise)) < 0:
        raise Refusal(otherwise)
    return number


def check_member_count(count: int, what: str) -> None:
    """For work that makes an object of each member. The node does nothing else meanwhile."""
    if count > MOST_MEMBERS:
        raise Refusal(f"one command may {what} at most {MOST_MEMBERS:,} members: ask for fewer")


def span(first: int, last: int, length: int) -> tuple[int, int]:
    """Two indexes into a list or a sorted set, as a slice's start and stop. -1 is the last."""
    start = max(first + length, 0) if first < 0 else first
    stop = (last + length if last < 0 else min(last, length - 1)) + 1
    if start >= stop:
        return 0, 0
    return start, stop


def wrong_arity(name: str) -> Refusal:
    return Refusal(f"wrong number of arguments for '{name}' command")


def expiry(key: KeyState, argument: bytes, unit: Unit, name: bytes, may_be_negative: bool) -> float:
    """By the home's clock. `name` is the command's."""
    number = integer(argument)
    if not unit.is_absolute and 0 < number <= _SURELY_IN_RANGE:
        count = number
        return key.now + count * unit.milliseconds / 1000.0
    clock, milliseconds = key.context.clock, number * unit.milliseconds
    unix = milliseconds if unit.is_absolute else clock.to_unix(key.now) + milliseconds
    if not (fits_64_bits(milliseconds) and fits_64_bits(unix) and (number > 0 or may_be_negative)):
        raise Refusal(f"invalid expire time in '{name.lower().decode()}' command")
    return clock.from_unix(unix) if unit.is_absolute else key.now + milliseconds / 1000
