# cython: annotation_typing=False
"""One key's state while commands work on it. This is compiled where there is a compiler.

Nothing here reaches the store. Whoever opened the key commits what is left of it, or does not.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from rjcache._core.sizes import format_size
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES, ENCODING_INTEGER, ENCODING_TEXT
from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.collections.packing import unpack_small
from rjcache_node.core.commands.context import Context
from rjcache_node.core.resp import replies
from rjcache_node.core.store.entry import FIRST_COLLECTION, STUB, collection_in
from rjcache_node.core.values import long_double
from rjcache_node.core.values.integers import fits_64_bits, parse_integer

# The header makes C variables of these.
_BYTES, _INTEGER, _TEXT = map(int, (ENCODING_BYTES, ENCODING_INTEGER, ENCODING_TEXT))
_FIRST_COLLECTION, _STUB = FIRST_COLLECTION, STUB
_ABSENT, _PRESENT = pb.CONDITION_ABSENT, pb.CONDITION_PRESENT
_HAS_EXPIRY, _NO_EXPIRY = pb.CONDITION_HAS_EXPIRY, pb.CONDITION_NO_EXPIRY
_EXPIRES_SOONER = pb.CONDITION_EXPIRES_SOONER
_NEVER = math.inf
_SHORTEST_ITEM = min(map(len, replies.NIL.values()))
# Two expiries that are closer than this count as the same.
_HALF_A_MILLISECOND = 0.0005


class CannotWrite(Exception):
    """The value is too large or not a number, or the sum is out of range."""

    def __init__(self, outcome: pb.Outcome.ValueType) -> None:
        self.outcome = outcome


class OverTheLimit(Exception):
    """A value is larger than `KeyState.largest_handled`, or a reply than its `largest_reply`."""


def all_hold(conditions: Sequence[int], is_present: bool, old: float, new: float) -> bool:
    """Whether a write's conditions hold, given the entry's expiry and the one that is asked for."""
    for condition in conditions:
        if condition == _ABSENT or not is_present:
            holds = condition == _ABSENT and not is_present
        elif condition in (_HAS_EXPIRY, _NO_EXPIRY):
            holds = (old < _NEVER) == (condition == _HAS_EXPIRY)
        elif condition == _EXPIRES_SOONER:
            holds = old + _HALF_A_MILLISECOND < new
        else:
            holds = condition == _PRESENT or old - _HALF_A_MILLISECOND > new
        if not holds:
            return False
    return True


class KeyState:
    def __init__(self, context: Context, load: Callable[[], bytes] | None = None) -> None:
        """`load` gives the value of a key that was opened without it."""
        self.context = context
        self._max_value = context.max_value
        self._load = load
        # A command that would read or build a larger value than this raises `OverTheLimit`.
        self.largest_handled = sys.maxsize
        # So may one whose reply would be longer than this.
        self.largest_reply = sys.maxsize
        self.speak(2)
        self.open(b"", 0)

    def open(self, name: bytes, now: float) -> None:
        """Begin on a key that is absent. If it is not, follow with `find`."""
        self.name, self.now = name, now
        # The payload, or None if it has not been loaded. A bytearray is being edited in place, and
        # a collection's payload is replaced by the collection once that is used.
        self._data: Any = None
        self.is_present, self.size, self.kind, self.expires = False, 0, _BYTES, _NEVER
        # What the last `store` or `expire` found, if it was asked to say.
        self.previous: bytes | None = None
        # The entry must be written, or removed.
        self.is_changed = False
        # It needs a new version. If it came whole from a caller, it is also one that may spill.
        self.has_new_value = self.is_replaced = False
        # A value that someone is computing for this key may now be stale.
        self.ends_fill = False
        # The entry was used, and so is less likely to be evicted.
        self.is_used = False
        self.hits = self.misses = 0

    def find(self, value: bytes | None, size: int, kind: int, expires: float) -> None:
        self._data, self.is_present = value, True
        self.size, self.kind, self.expires = size, kind, expires

    def close(self) -> None:
        """Let go of the value, which may be megabytes that no limit counts."""
        self._data = self.previous = None

    def speak(self, protocol: int) -> None:
        self.protocol, self.nil = protocol, replies.NIL[protocol]

    def value(self) -> bytes:
        """Empty if the key is absent."""
        if not self.is_present:
            return b""
        if not isinstance(self._value(), bytes):
            self._data = bytes(self._data)
        value: bytes = self._data
        return value

    def contents(self) -> bytes | Collection:
        """What is to be stored: a payload, or a large collection that needs a new stub."""
        if self.kind < _FIRST_COLLECTION:
            return self.value()
        data: bytes | Collection = self._loaded()
        if isinstance(data, bytes):
            return data
        collection = data
        return collection.tree.page if collection.is_small else collection

    @property
    def type(self) -> int:
        """Its collection's, or 0."""
        return collection_in(self.kind)

    def check_is_value(self) -> None:
        if self.kind >= _FIRST_COLLECTION:
            raise replies.WrongType

    def collection(self, type_: int) -> Any:
        """An empty one if the key is absent."""
        if not self.is_present:
            return unpack_small(type_, b"")
        if self.kind & ~_STUB != type_:
            raise replies.WrongType
        self.is_used = True
        if self.kind & _STUB and not isinstance(self._data, Collection):
            self._data = self.context.large_collections[self.name]
        elif not isinstance(self._data, Collection):
            self._data = unpack_small(type_, self._loaded())
        return self._data

    def read_collection(self, type_: int) -> Any:
        """As `collection`, and it counts as a hit or a miss."""
        collection = self.collection(type_)
        self.hits, self.misses = self.hits + self.is_present, self.misses + (not self.is_present)
        return collection

    def update(self, collection: Collection) -> None:
        """In place of what `collection` gave. The expiry stays. An empty one removes the key."""
        if not collection.tree.count:
            self._remove()
            return
        if collection.tree.size > self._max_value or not collection.is_small:
            self._check_size(collection)
        self._data, self.is_present, self.size = collection, True, collection.tree.size
        self.kind = collection.type if collection.is_small else collection.type | _STUB
        self.is_changed = self.has_new_value = self.ends_fill = True
        self.is_replaced = False

    def expect_reply_of(self, count: int) -> None:
        """Call it before much work on so many items, which would be lost if they did not fit."""
        if count * _SHORTEST_ITEM > self.largest_reply:
            raise OverTheLimit

    def expect_to_hold(self, size: int) -> None:
        """Call it before building a collection with so many bytes of new members."""
        if size > self._max_value:
            self._refuse_growth(self._max_value, "--max-value")

    def snapshot(self) -> tuple[Any, ...]:
        if isinstance(self._data, bytearray):
            self._data = bytes(self._data)
        entry = self._data, self.is_present, self.size, self.kind, self.expires
        return entry, self.is_changed, self.has_new_value, self.is_replaced, self.ends_fill

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        entry, self.is_changed, self.has_new_value, self.is_replaced, self.ends_fill = snapshot
        self._data, self.is_present, self.size, self.kind, self.expires = entry

    def read_part(self, start: int, end: int) -> bytes:
        self.is_used = True
        return bytes(self._value()[start:end]) if self.is_present else b""

    def write_part(self, start: int, part: bytes) -> None:
        """Zeros fill any gap. It works in place, so that many edits cost one copy of the value."""
        self.check_is_value()
        end = start + len(part)
        if max(end, self.size) > self._max_value:
            raise CannotWrite(pb.OUTCOME_TOO_LARGE)
        if end > self.largest_handled:
            raise OverTheLimit
        data = self._value() if self.is_present else b""
        buffer = data if isinstance(data, bytearray) else bytearray(data)
        buffer += bytes(max(start - len(buffer), 0))
        buffer[start:end] = part
        self._edit(buffer, _BYTES)

    # Each method from here on is also an operation of the protocol. A command that uses just one
    # of them, once, can be served by a home that takes no runs.

    def read(self) -> bytes | None:
        self.check_is_value()
        self.is_used = True
        self.hits, self.misses = self.hits + self.is_present, self.misses + (not self.is_present)
        return self.value() if self.is_present else None

    def exists(self) -> bool:
        self.is_used = True
        return self.is_present

    def inspect(self) -> bool:
        """Whether it is present, and so `size`, `kind` and `expires` are good. It is not a use."""
        return self.is_present

    def store(
        self,
        value: bytes,
        expires: float,
        conditions: tuple[int, ...] = (),
        keeps_expiry: bool = False,
        returns_old: bool = False,
    ) -> bool:
        self.previous = self.value() if returns_old and self.is_present else None
        self.ends_fill = self.is_used = True
        is_stored = all_hold(conditions, self.is_present, self.expires, expires)
        if len(value) > self._max_value:
            # The caller meant to replace the old value, so that must not stay.
            if is_stored:
                self._remove()
            raise CannotWrite(pb.OUTCOME_TOO_LARGE)
        if is_stored:
            self._edit(value, _BYTES)
            self.is_replaced = True
            self._set_expiry(self.expires if keeps_expiry else expires)
        return is_stored

    def expire(
        self, expires: float, conditions: tuple[int, ...] = (), returns_old: bool = False
    ) -> bool:
        self.previous = self.value() if returns_old and self.is_present else None
        self.is_used = True
        if self.is_present and not all_hold(conditions, True, self.expires, expires):
            return False
        was_present = self.is_present
        # An expiry that has passed is a deletion, and so ends a fill even if the key is absent.
        if was_present or expires <= self.now:
            self._set_expiry(expires)
        return was_present

    def delete(self) -> bool:
        was_present = self.is_present
        self._remove()
        return was_present

    def append(self, part: bytes) -> int:
        self.write_part(self.size, part)
        return self.size

    def add_integer(self, delta: int, initial: int = 0) -> bytes:
        number: int | None = initial
        if self.is_present:
            # The SDK's integers may have leading zeros.
            is_integer = self.kind == _INTEGER
            number = parse_integer(self.value())
            number = int(self.value()) if number is None and is_integer else number
        if number is None:
            raise CannotWrite(pb.OUTCOME_NOT_INTEGER)
        if not fits_64_bits(number := number + delta):
            raise CannotWrite(pb.OUTCOME_OVERFLOW)
        encoding = self.kind if self.is_present else _INTEGER
        return self._put_sum(b"%d" % number, encoding if encoding in (_INTEGER, _TEXT) else _BYTES)

    def add_float(self, delta: bytes) -> bytes:
        number = long_double.parse(self.value() if self.is_present else b"0")
        if number is None or (addend := long_double.parse(delta)) is None:
            raise CannotWrite(pb.OUTCOME_NOT_INTEGER)
        if (total := long_double.add(number, addend)) is None:
            raise CannotWrite(pb.OUTCOME_OVERFLOW)
        return self._put_sum(total, _BYTES)

    def _put_sum(self, total: bytes, encoding: int) -> bytes:
        if len(total) > self._max_value:
            raise CannotWrite(pb.OUTCOME_TOO_LARGE)
        self._edit(total, encoding)
        return total

    def _value(self) -> Any:
        self.check_is_value()
        if self.size > self.largest_handled:
            raise OverTheLimit
        return self._loaded()

    def _loaded(self) -> Any:
        if self._data is None:
            assert self._load is not None, "a key was opened with no way to its value"
            self._data = self._load()
        return self._data

    def _check_size(self, collection: Collection) -> None:
        most_memory = self.context.most_for_a_collection
        if collection.memory() > most_memory:
            self._refuse_growth(most_memory, "--max-memory, of which it may take half")
        # One that came from a node with a higher limit may still shrink.
        if collection.tree.size > self._max_value and not self._has_more_than(collection):
            self._refuse_growth(self._max_value, "--max-value")

    def _refuse_growth(self, limit: int, option: str) -> None:
        self.context.note_garbage()
        self.context.count_refusal("a collection over its limit")
        raise replies.Refusal(
            f"the collection would be over its node's limit of {format_size(limit)}, and was not "
            f"changed: keep less in it, or raise the nodes' {option}"
        )

    def _has_more_than(self, collection: Collection) -> bool:
        return isinstance(self._data, Collection) and self._data.tree.size >= collection.tree.size

    def _edit(self, data: bytes | bytearray, encoding: int) -> None:
        """The expiry stays."""
        self._data, self.is_present, self.size, self.kind = data, True, len(data), encoding
        self.is_changed = self.has_new_value = self.ends_fill = True

    def _set_expiry(self, expires: float) -> None:
        if expires <= self.now:
            self._remove()
        else:
            self.expires, self.is_changed = expires, True

    def _remove(self) -> None:
        self.is_changed, self.ends_fill = self.is_changed or self.is_present, True
        self._data, self.is_present, self.size, self.expires = None, False, 0, _NEVER
        self.kind = _BYTES
