"""What the listeners may ask of the fast path, whether or not it was compiled."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from rjcache_node.core.commands.key_state import KeyState

# The fast path calls such a function before it copies out values of more than `LARGE_READ` bytes.
# It is given their size, and may raise, in which case nothing has changed.
OnLarge = Callable[[int], object] | None
LARGE_READ = 2**18
# It is given an encoded reply that had to wait for replicas, perhaps before its request's call has
# returned. With None, the fast path leaves such a request to the general path.
SendLater = Callable[[bytes], None] | None
# What the fast path answers in place of that reply.
HELD = b""


class Declined(Enum):
    """The fast path's answer when it leaves a request to the general path."""

    DECLINED = auto()


class TooLargeToLoad(Exception):
    """A command wants a value that would take milliseconds to copy. The general path allows so."""


class FastPath(Protocol):
    requests: int
    hits: int
    misses: int

    def answer(
        self, message: bytes, on_large: OnLarge = None, send_later: SendLater = None
    ) -> bytes | None: ...

    def get(self, key: bytes, now: float, on_large: OnLarge = None) -> bytes | Declined | None: ...

    def get_with_encoding(
        self, key: bytes, now: float, on_large: OnLarge = None
    ) -> tuple[bytes, int] | Declined | None: ...

    def put(self, key: bytes, value: bytes, ttl: float, now: float, encoding: int = 0) -> bool: ...


class KeyOpener(Protocol):
    def open(self, key: KeyState, name: bytes, may_write: bool, now: float) -> bool: ...

    def load(self) -> bytes: ...

    def commit(self, key: KeyState, may_spill: bool) -> bool: ...


class NoFastPath:
    """Leaves every request to the general path, and opens no key."""

    requests = hits = misses = 0

    def answer(
        self, message: bytes, on_large: OnLarge = None, send_later: SendLater = None
    ) -> None:
        return None

    def get(self, key: bytes, now: float, on_large: OnLarge = None) -> Declined:
        return Declined.DECLINED

    get_with_encoding = get

    def put(self, key: bytes, value: bytes, ttl: float, now: float, encoding: int = 0) -> bool:
        return False

    def open(self, key: KeyState, name: bytes, may_write: bool, now: float) -> bool:
        return False

    def load(self) -> bytes:
        raise TooLargeToLoad

    def commit(self, key: KeyState, may_spill: bool) -> bool:
        return False
