# cython: annotation_typing=False
"""Commands out of a connection's bytes. This is compiled where there is a compiler."""

from rjcache._core.sizes import format_size
from rjcache_node.core.resp import inline, replies

MAX_ARGUMENTS = 2**18
MAX_LINE = 2**16
# Until a caller has given the token.
MAX_ARGUMENTS_AT_FIRST = 10
MAX_SIZE_AT_FIRST = 2**14
# What an argument costs to hold, beyond its bytes.
ARGUMENT_OVERHEAD = 48

_STAR, _DOLLAR, _MINUS, _ZERO, _CR, _LF = bytearray(b"*$-0\r\n")
_MOST_DIGITS = 18
# It has a digit too many to be any line's number.
_INCOMPLETE = -1_000_000_000_000_000_000
_STEP = 2**16
# The header makes C variables of these. The public ones must stay Python's, and are slower.
_MOST_ARGUMENTS, _OVERHEAD = MAX_ARGUMENTS, ARGUMENT_OVERHEAD


class ProtocolError(Exception):
    """Nothing more can be read from this connection. `reply` is its last, and may be empty."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.reply = replies.error(f"Protocol error: {cause}") if cause else b""


class Parser:
    def __init__(self, max_argument: int) -> None:
        self._max_argument = max_argument
        self._data = b""
        self._at = 0
        # What has come since `_data`, and how much must be at hand before it is worth a look.
        self._later = bytearray()
        self._wanted = 0
        # The command that has begun.
        self._arguments: list[bytes] = []
        self._missing = 0
        self._size = 0
        # What the command that `take` last gave costs to hold.
        self.last_size = 0

    def buffered(self) -> int:
        return len(self._data) - self._at + len(self._later) + self._size

    def lacking(self) -> int:
        """What the argument that has begun is known to lack."""
        at_hand = len(self._data) - self._at + len(self._later)
        return max(self._wanted - at_hand, 0) if self._missing else 0

    def feed(self, data: bytes) -> None:
        if self._at == len(self._data) and not self._later:
            self._data, self._at = data, 0
        else:
            self._later += data

    def take(self, is_trusted: bool) -> list[bytes] | None:
        """The next command, which is empty for a blank line. None until all of it has come."""
        while True:
            if self._at < len(self._data):
                command = self._parse(is_trusted)
                if command is not None:
                    self.drop_parsed()
                    return command
            else:
                self._data, self._at, self._wanted = b"", 0, 1
            if not self._refill():
                # What has been parsed is no longer counted, so it must not be kept.
                if self._at:
                    self._data, self._at = self._data[self._at :], 0
                return None

    def drop_parsed(self) -> None:
        """If all has been parsed. It is no longer counted, so it must not be kept."""
        if self._at == len(self._data):
            self._data, self._at = b"", 0

    def _refill(self) -> bool:
        lacking = self._wanted - (len(self._data) - self._at)
        if not self._later or len(self._later) < lacking:
            return False
        step = max(lacking, _STEP)
        # Through a view, as a slice would be one more copy of a large argument.
        with memoryview(self._later) as later:
            self._data, self._at = self._data[self._at :] + later[:step], 0
        del self._later[:step]
        return True

    def _parse(self, is_trusted: bool) -> list[bytes] | None:
        self._wanted = 0
        if not self._missing:
            if self._data[self._at] != _STAR:
                return self._inline(is_trusted)
            count = self._number("invalid multibulk length")
            if count == _INCOMPLETE:
                return None
            if count > _MOST_ARGUMENTS:
                raise ProtocolError(f"invalid multibulk length: the limit is {MAX_ARGUMENTS:,}")
            if not is_trusted and count > MAX_ARGUMENTS_AT_FIRST:
                raise ProtocolError("unauthenticated multibulk length")
            self._missing, self._size = max(count, 0), _OVERHEAD
        while self._missing:
            if not self._argument(is_trusted):
                return None
        command, self._arguments = self._arguments, []
        self.last_size, self._size = self._size, 0
        return command

    def _argument(self, is_trusted: bool) -> bool:
        data, start = self._data, self._at
        if start == len(data):
            return False
        if data[start] != _DOLLAR:
            raise ProtocolError(f"expected '$', got '{replies.quoted(data[start : start + 1])}'")
        size = self._number("invalid bulk length")
        if size == _INCOMPLETE:
            return False
        if size < 0:
            raise ProtocolError("invalid bulk length")
        if size > self._max_argument:
            limit = format_size(self._max_argument)
            raise ProtocolError(
                f"invalid bulk length: the limit is {limit}, which follows from --max-value"
            )
        if not is_trusted and size > MAX_SIZE_AT_FIRST:
            raise ProtocolError("unauthenticated bulk length")
        end = self._at + size
        if end + 2 > len(data):
            self._at, self._wanted = start, end + 2 - start
            return False
        if data[end] != _CR or data[end + 1] != _LF:
            raise ProtocolError("an argument is longer than its length says")
        # Once compiled, this is a C pointer, which is much quicker to slice.
        characters = data
        self._arguments.append(characters[self._at : end])
        self._at = end + 2
        self._size += size + _OVERHEAD
        self._missing -= 1
        return True

    def _number(self, cause: str) -> int:
        """The one after the mark that is next. Moves past its line, unless that is incomplete."""
        data, first = self._data, self._at + 1
        is_negative = first < len(data) and data[first] == _MINUS
        first += is_negative
        at = first
        number: int = 0
        while at < len(data) and _ZERO <= data[at] <= _ZERO + 9:
            if at - first == _MOST_DIGITS or (data[first] == _ZERO and (at > first or is_negative)):
                raise ProtocolError(cause)
            number = number * 10 + data[at] - _ZERO
            at += 1
        if at < len(data) and (at == first or data[at] != _CR):
            raise ProtocolError(cause)
        if at + 2 > len(data):
            return _INCOMPLETE
        if data[at + 1] != _LF:
            raise ProtocolError(cause)
        self._at = at + 2
        return -number if is_negative else number

    def _inline(self, is_trusted: bool) -> list[bytes] | None:
        longest = MAX_LINE if is_trusted else MAX_SIZE_AT_FIRST
        end = self._data.find(b"\n", self._at, self._at + longest)
        if end < 0:
            if len(self._data) - self._at >= longest:
                raise ProtocolError("too big inline request")
            return None
        line, self._at = self._data[self._at : end], end + 1
        if inline.looks_like_http(line):
            raise ProtocolError("")
        words = inline.split(line)
        if words is None:
            raise ProtocolError("unbalanced quotes in request")
        self.last_size = len(line) + ARGUMENT_OVERHEAD * (len(words) + 1)
        return words
